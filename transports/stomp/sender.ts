import {
  SendError,
  UnsupportedFeatureError,
  beforeSending,
  hasCode,
  isDelayed,
  type Deadline,
  type Destination,
  type JmsError,
  type OutgoingMessage,
} from '../../src/transport/toolkit.js';
import { requireScheduler } from './classic-temporaries.js';
import { encodeMessage } from './codec.js';
import { BrokerBreakdown } from './errors.js';
import type { Body, Headers } from './frames.js';
import { missingOnHornetq, type HornetqTopics } from './hornetq-topics.js';
import type { Peer } from './peer.js';
import type { Transactions } from './transaction.js';
import type { Wire } from './wire.js';

/** Each subscriber that leaves a topic on HornetQ can fail a send again. */
const MAX_REVIVALS = 10;

/** Sends the messages of a connection, each with a receipt. */
export class Sender {
  readonly #peer: Peer;
  readonly #topics: HornetqTopics | undefined;
  #schedulerCheck: Promise<void> | undefined;

  constructor(peer: Peer, topics: HornetqTopics | undefined) {
    this.#peer = peer;
    this.#topics = topics;
  }

  async send(
    destination: Destination,
    message: OutgoingMessage,
    transactions: Transactions | undefined,
    deadline: Deadline,
    sendId: string | undefined,
  ): Promise<void> {
    const { dialect, origin, sending, sendWindow } = this.#peer;
    const isTopic = destination.kind === 'topic';
    if (dialect.quirks.isClassic && isDelayed(message)) await beforeSending(deadline, this.#checkScheduler());
    const { headers, body } = encodeMessage(message, destination, dialect, isTopic ? origin : undefined, sendId);
    let revival = isTopic ? this.#topics?.revival(destination) : undefined;
    for (let tries = 0; ; tries++) {
      if (revival !== undefined) await beforeSending(deadline, revival);
      const wire = await beforeSending(deadline, transactions?.begin() ?? sending.get());
      try {
        await sendWindow.send(deadline, () => write(wire, [['transaction', transactions?.id], ...headers], body));
        return;
      } catch (error) {
        if (this.#topics === undefined || !hasCode(error, 'NOT_FOUND')) throw error;
        if (!isTopic || destination.temporary || tries === MAX_REVIVALS)
          throw new SendError('failed', missingOnHornetq(destination));
        revival = this.#topics.revive(destination);
      }
    }
  }

  #checkScheduler(): Promise<void> {
    return (this.#schedulerCheck ??= requireScheduler(this.#peer).catch((error: unknown) => {
      // A user who may not create temporary queues can still send with a delay, unchecked.
      if (hasCode(error, 'NOT_AUTHORIZED')) return;
      if (!(error instanceof UnsupportedFeatureError)) this.#schedulerCheck = undefined;
      throw error;
    }));
  }
}

async function write(wire: Wire, headers: Headers, body: Body): Promise<void> {
  if (wire.reason) throw new SendError('failed', wire.reason);
  await wire.request('The broker refused the message', 'SEND', headers, body).catch((error: unknown) => {
    const mayHaveArrived = error === wire.reason || error instanceof BrokerBreakdown;
    throw new SendError(mayHaveArrived ? 'unknown' : 'failed', error as JmsError);
  });
}
