import { randomUUID } from 'node:crypto';
import type { ConnectionSource } from '../connection/api.js';
import type { Session } from '../session/api.js';
import { textMessage } from '../message/create-message.js';
import type { Destination } from '../message/destination.js';
import type { ReceivedMessage } from '../message/message.js';
import { fingerprintOf } from '../message/fingerprint.js';
import type { ListenerSettings } from './settings.js';

/** Where queues have no selectors, the notes on other messages are read too. */
const MAX_READ = 1_000;
/** How long to wait for a note that is known to exist. Another process may be reading it. */
const PATIENCE = 2_000;

/** A note of this process is no sign of a death. */
const THIS_PROCESS = randomUUID();

const isOwn = ({ body }: ReceivedMessage) => body.value === THIS_PROCESS;

/**
 * The notes on one message, each saying that a process began to handle it alone. They wait in the queue
 * `<dead-letter queue>.TRIALS` as a stored format: the process as text, and the message's digest as correlation id.
 */
export class CrashMarkerStore {
  readonly #source: ConnectionSource;
  readonly #queue: Destination;
  readonly #key: string;
  #hasOwnNote = false;

  constructor(
    source: ConnectionSource,
    { deadLetter, destination, subscribing }: ListenerSettings,
    message: ReceivedMessage,
  ) {
    this.#source = source;
    this.#queue = { kind: 'queue', name: `${deadLetter.name}.TRIALS` };
    this.#key = fingerprintOf(message, destination.name, subscribing.subscription);
  }

  async countDeaths(signal: AbortSignal): Promise<number> {
    const notes = await this.#read(
      () => false,
      () => true,
      signal,
    );
    return notes.filter((note) => !isOwn(note)).length;
  }

  async add(signal: AbortSignal): Promise<void> {
    // Even a send that fails may have arrived.
    this.#hasOwnNote = true;
    await this.#withSession(signal, (session) =>
      session.createProducer(this.#queue).send(textMessage(THIS_PROCESS), { correlationId: this.#key, signal }),
    );
  }

  /** Removes this process's note: it is alive, but the trial has proved nothing. */
  async withdraw(): Promise<void> {
    if (this.#hasOwnNote) await this.#read(isOwn, (notes) => notes.some(isOwn));
  }

  /** Removes every note, once the message is settled. */
  async clear(deaths: number): Promise<void> {
    await this.#read(
      () => true,
      (notes) => notes.length >= deaths + Number(this.#hasOwnNote),
    );
  }

  #read(
    isToRemove: (note: ReceivedMessage) => boolean,
    isEnough: (notes: ReceivedMessage[]) => boolean,
    signal?: AbortSignal,
  ): Promise<ReceivedMessage[]> {
    return this.#withSession(signal, async (session, canSelect) => {
      const selector = canSelect ? `JMSCorrelationID = '${this.#key}'` : undefined;
      const consumer = await session.createConsumer(this.#queue, { selector, signal });
      const notes: ReceivedMessage[] = [];
      for (let read = 0; read < MAX_READ; read++) {
        const note = await consumer.receive({ timeout: isEnough(notes) ? 0 : PATIENCE, signal });
        if (note === undefined) break;
        if (note.correlationId === this.#key) notes.push(note);
      }
      await Promise.all(notes.filter(isToRemove).map((note) => session.acknowledge(note)));
      return notes;
    });
  }

  /** Not the listener's connection, which may have been lost. */
  async #withSession<T>(
    signal: AbortSignal | undefined,
    work: (session: Session, canSelect: boolean) => Promise<T>,
  ): Promise<T> {
    const connection = await this.#source.createConnection({ anonymous: true, signal });
    try {
      const session = await connection.createSession({ acknowledge: 'client', signal });
      return await work(session, connection.capabilities.queueSelectors !== 'refused');
    } finally {
      await connection.close();
    }
  }
}
