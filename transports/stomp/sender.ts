import {
  SendError,
  UnsupportedFeatureError,
  beforeSending,
  hasCode,
  isDelayed,
  logIgnored,
  type Deadline,
  type Destination,
  type OutgoingMessage,
} from '../../src/transport/toolkit.js';
import { requireScheduler } from './classic-temporaries.js';
import { encodeMessage } from './codec.js';
import { DeadLetterSender } from './dead-letter-sender.js';
import { missingOnHornetq, type HornetqTopics } from './hornetq-topics.js';
import type { ConnectionContext } from './connection-context.js';
import type { TransactionManager } from './transaction-manager.js';
import { sendFrame } from './send-frame.js';

/**
 * On HornetQ, each subscriber that leaves a topic can make a repeated send fail again, so a send gets several attempts.
 */
const MAX_TOPIC_RECREATIONS = 10;

/** Sends the messages of a connection, each with a receipt. */
export class Sender {
  readonly #context: ConnectionContext;
  readonly #topics: HornetqTopics | undefined;
  readonly #deadLetters: DeadLetterSender;
  #schedulerCheck: Promise<void> | undefined;

  constructor(context: ConnectionContext, topics: HornetqTopics | undefined) {
    this.#context = context;
    this.#topics = topics;
    this.#deadLetters = new DeadLetterSender(context);
  }

  async send(
    destination: Destination,
    message: OutgoingMessage,
    transactions: TransactionManager | undefined,
    deadline: Deadline,
    sendId: string | undefined,
  ): Promise<void> {
    const { dialect, origin, sendSocket, sendWindow } = this.#context;
    const isTopic = destination.kind === 'topic';
    if (dialect.quirks.isClassic && isDelayed(message)) await beforeSending(deadline, this.#checkScheduler());
    const { headers, body } = encodeMessage(message, destination, dialect, isTopic ? origin : undefined, sendId);
    let pendingRecreation = isTopic ? this.#topics?.pendingRecreation(destination) : undefined;
    for (let tries = 0; ; tries++) {
      if (pendingRecreation !== undefined) await beforeSending(deadline, pendingRecreation);
      try {
        if (this.#deadLetters.handles(destination, message)) {
          await this.#deadLetters.send({ destination, message, headers, body }, transactions, deadline);
          return;
        }
        const socket = await beforeSending(deadline, transactions?.begin() ?? sendSocket.get());
        await sendWindow.send(deadline, () => sendFrame(socket, [['transaction', transactions?.id], ...headers], body));
        return;
      } catch (error) {
        if (this.#topics === undefined || !hasCode(error, 'NOT_FOUND')) throw error;
        if (!isTopic || destination.temporary || tries === MAX_TOPIC_RECREATIONS)
          throw new SendError('failed', missingOnHornetq(destination));
        pendingRecreation = this.#topics.recreateTopic(destination);
      }
    }
  }

  #checkScheduler(): Promise<void> {
    this.#schedulerCheck ??= requireScheduler(this.#context).catch((error: unknown) => {
      // A user who may not create temporary queues cannot run the probe, but may still send with a delay.
      if (hasCode(error, 'NOT_AUTHORIZED')) {
        logIgnored('probing for the scheduler', error);
        return;
      }
      if (!(error instanceof UnsupportedFeatureError)) this.#schedulerCheck = undefined;
      throw error;
    });
    return this.#schedulerCheck;
  }
}
