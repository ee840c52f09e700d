import type { Message as RabbitMessage } from 'amqplib';
import { JmsError, SendError, Mutex, ignore, rolledBack, toJmsError } from '../../src/transport/toolkit.js';
import { tx } from './amqplib-internals.js';
import type { RabbitChannel } from './channel.js';
import { isPublishRefusal } from './errors.js';
import { publishOn, unroutable, type Outgoing } from './publisher.js';

/**
 * A channel in transaction mode. Even a message that is given back or filtered out takes a commit, so while the
 * application has a transaction open, those wait for its end.
 */
export class TransactedChannel {
  readonly channel: RabbitChannel;
  #hasPublished = false;
  #returned: JmsError | undefined;
  #chores: (() => void)[] = [];
  /** amqplib queues a commit behind other calls, where a publish would overtake it. */
  readonly #turns = new Mutex();

  static async on(channel: RabbitChannel): Promise<TransactedChannel> {
    await channel.call('Could not start a transaction', (raw) => tx(raw, 'select'));
    return new TransactedChannel(channel);
  }

  private constructor(channel: RabbitChannel) {
    this.channel = channel;
    channel.raw.on('return', ({ fields }: RabbitMessage) => (this.#returned = unroutable(fields)));
  }

  publish(outgoing: Outgoing): Promise<void> {
    return this.#turns.run(async () => {
      try {
        await this.channel.call('The broker refused the message', (raw) => publishOn(raw, outgoing));
      } catch (error) {
        const failure = toJmsError(error, 'BROKER_REFUSED', 'Sending failed');
        throw failure.code === 'INVALID_ARGUMENT' ? failure : new SendError('failed', failure);
      }
      this.#hasPublished = true;
    });
  }

  /** Settles messages outside the application's transaction, as soon as that is possible. */
  settleApart(chore: () => void): Promise<void> {
    this.#chores.push(chore);
    return this.#turns.run(() => this.#doChores());
  }

  /**
   * When a channel ends in mid-commit, a quorum queue can drop its sends while the acknowledgements take effect.
   * With `sendsFirst` they have a commit of their own, so that a failure repeats the work instead of losing it.
   */
  commit(received: readonly RabbitMessage[], sendsFirst: boolean): Promise<void> {
    return this.#turns.run(async () => {
      if (sendsFirst) await this.#commit([]);
      await this.#commit(received);
      await this.#doChores().catch(ignore);
    });
  }

  rollback(): Promise<void> {
    return this.#turns.run(async () => {
      if (this.#hasPublished) await this.channel.call('The rollback failed', (raw) => tx(raw, 'rollback'));
      this.#hasPublished = false;
      await this.#doChores();
    });
  }

  async #commit(received: readonly RabbitMessage[]): Promise<void> {
    this.#hasPublished = false;
    await this.channel
      .call('The commit failed', (raw) => {
        for (const message of received) raw.ack(message);
        return tx(raw, 'commit');
      })
      .catch(rolledBackIfSure);
    const returned = this.#returned;
    this.#returned = undefined;
    if (returned !== undefined) {
      throw new JmsError(
        'NOT_FOUND',
        `The broker committed every send but one to a deleted queue. ${returned.message}`,
      );
    }
  }

  async #doChores(): Promise<void> {
    if (this.#hasPublished || this.#chores.length === 0) return;
    await this.channel.call('Could not settle messages', (raw) => {
      for (const chore of this.#chores.splice(0)) chore();
      return tx(raw, 'commit');
    });
  }
}

/** The broker refuses a message as it reads it, and ignores the commit that follows. */
function rolledBackIfSure(error: unknown): never {
  throw error instanceof JmsError && isPublishRefusal(error) ? rolledBack(error) : error;
}
