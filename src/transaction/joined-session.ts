import { JmsError } from '../support/errors.js';
import type { MessageConsumer } from '../consumer/api.js';
import type { Session } from '../session/api.js';
import { JmsProducer, asSend } from '../session/jms-producer.js';
import type { TransactionContext } from './transaction-context.js';

/** Lends a transaction's session to `work`, which can neither end the transaction nor use the session after it. */
export async function withJoinedSession<T>(
  transaction: TransactionContext,
  work: (session: Session) => T | Promise<T>,
): Promise<T> {
  const { session } = await transaction.holder;
  const consumers: MessageConsumer[] = [];
  let isLent = true;
  const lent = (): Session => {
    if (isLent) return session;
    throw new JmsError('ILLEGAL_STATE', 'The session was lent only until execute() returned.');
  };
  const refuseToSettle = async () => {
    throw new JmsError('ILLEGAL_STATE', 'The session belongs to the transaction around it. Throw to roll that back.');
  };
  const leaveOpen = async () => undefined;
  const joined: Session = {
    transacted: true,
    get isOpen() {
      return isLent && session.isOpen;
    },
    createProducer: (destination, defaults) => {
      lent();
      return new JmsProducer(joined, destination, defaults);
    },
    send: (...call) => asSend(() => lent().send(...call)),
    async createConsumer(destination, options) {
      const consumer = await lent().createConsumer(destination, options);
      consumers.push(consumer);
      return consumer;
    },
    createBrowser: (queue, options) => lent().createBrowser(queue, options),
    createTemporaryQueue: async (options) => lent().createTemporaryQueue(options),
    createTemporaryTopic: async (options) => lent().createTemporaryTopic(options),
    unsubscribe: async (name, options) => lent().unsubscribe(name, options),
    ...{
      settle: refuseToSettle,
      acknowledge: refuseToSettle,
      recover: refuseToSettle,
      commit: refuseToSettle,
      rollback: refuseToSettle,
    },
    close: leaveOpen,
    [Symbol.asyncDispose]: leaveOpen,
  };
  try {
    return await Promise.race([work(joined), transaction.failing]);
  } catch (error) {
    transaction.setRollbackOnly(error);
    throw error;
  } finally {
    isLent = false;
    await Promise.all(consumers.map((consumer) => consumer.close()));
  }
}
