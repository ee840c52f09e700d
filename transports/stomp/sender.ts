import {
  SendError,
  UnsupportedFeatureError,
  beforeSending,
  hasCode,
  isDelayed,
  logIgnored,
  type Deadline,
  type Destination,
  type JmsError,
  type OutgoingMessage,
} from '../../src/transport/toolkit.js';
import { requireScheduler } from './classic-temporaries.js';
import { encodeMessage } from './codec.js';
import { BrokerInternalError } from './errors.js';
import type { Body, Headers } from './frames.js';
import { missingOnHornetq, type HornetqTopics } from './hornetq-topics.js';
import type { ConnectionContext } from './connection-context.js';
import type { TransactionManager } from './transaction-manager.js';
import type { StompSocket } from './stomp-socket.js';

/**
 * On HornetQ, each subscriber that leaves a topic can make a repeated send fail again, so a send gets several attempts.
 */
const MAX_TOPIC_RECREATIONS = 10;

/** Sends the messages of a connection, each with a receipt. */
export class Sender {
  readonly #context: ConnectionContext;
  readonly #topics: HornetqTopics | undefined;
  #schedulerCheck: Promise<void> | undefined;

  constructor(context: ConnectionContext, topics: HornetqTopics | undefined) {
    this.#context = context;
    this.#topics = topics;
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
      const socket = await beforeSending(deadline, transactions?.begin() ?? sendSocket.get());
      try {
        await sendWindow.send(deadline, () => write(socket, [['transaction', transactions?.id], ...headers], body));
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

async function write(socket: StompSocket, headers: Headers, body: Body): Promise<void> {
  if (socket.reason) throw new SendError('failed', socket.reason);
  await socket.request('The broker refused the message', 'SEND', headers, body).catch((error: unknown) => {
    const mayHaveArrived = error === socket.reason || error instanceof BrokerInternalError;
    throw new SendError(mayHaveArrived ? 'unknown' : 'failed', error as JmsError);
  });
}
