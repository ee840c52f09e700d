import { randomUUID } from 'node:crypto';
import { ignoreError, noop } from '../../src/transport/toolkit.js';
import type { Window } from './dialects/dialect.js';
import type { Frame, Headers } from './frames.js';
import type { StompSocket } from './stomp-socket.js';

/** A message that the broker has delivered and that has not been acknowledged. */
export interface UnackedMessage {
  readonly id: string;
  readonly size: number;
}

/**
 * The subscription that one SUBSCRIBE frame creates on the broker. Its window cannot change, and its messages can be
 * acknowledged only while it is open.
 */
export class BrokerSubscription {
  readonly socket: StompSocket;
  readonly subscribed: Promise<void>;
  /**
   * Whether this subscription has received a message of a group. The broker would reassign that group if the
   * subscription ended.
   */
  hasGroup = false;
  /** The time of the last event that allowed the broker to send more: the SUBSCRIBE or an acknowledgement. */
  activeAt = Infinity;
  readonly #id = randomUUID();
  readonly #address: Headers;
  readonly #window: Window;
  readonly #unacked = new Set<UnackedMessage>();
  #bytes = 0;
  #closing: Promise<void> | undefined;

  constructor(
    socket: StompSocket,
    request: { what: string; address: Headers; headers: Headers; window: Window },
    onMessage: (frame: Frame, unacked: UnackedMessage) => void,
  ) {
    this.socket = socket;
    this.#address = request.address;
    this.#window = request.window;
    // A property named `ack` can hide the header of that name. Artemis and HornetQ use the message id as the ack id, so
    // that is read instead.
    const ackHeader = socket.dialect.quirks.sharesDurables ? 'message-id' : 'ack';
    socket.receivers.set(this.#id, (frame) => {
      const unacked = { id: frame.headers.get(ackHeader) ?? '', size: frame.size };
      this.#unacked.add(unacked);
      this.#bytes += unacked.size;
      onMessage(frame, unacked);
    });
    const headers: Headers = [['id', this.#id], ...request.address, ...request.headers, ...request.window.headers];
    this.subscribed = socket.request(request.what, 'SUBSCRIBE', headers).then(
      () => {
        this.activeAt = performance.now();
      },
      (error: unknown) => {
        socket.receivers.delete(this.#id);
        this.#closing ??= Promise.resolve();
        throw error;
      },
    );
  }

  get isOpen(): boolean {
    return this.#closing === undefined && this.socket.reason === undefined;
  }

  get unackedCount(): number {
    return this.#unacked.size;
  }

  get isFull(): boolean {
    return this.#window.isFull(this.#unacked.size, this.#bytes);
  }

  /**
   * Returns the newest of `messages` if they are exactly the oldest unacknowledged ones, so that a cumulative ACK of it
   * covers no other message.
   */
  lastOfOldest(messages: ReadonlySet<UnackedMessage>): UnackedMessage | undefined {
    let left = messages.size;
    for (const unacked of this.#unacked) {
      if (!messages.has(unacked)) break;
      left--;
      if (left === 0) return unacked;
    }
    return undefined;
  }

  /** Does nothing for a message that has already been acknowledged. */
  acknowledge(unacked: UnackedMessage, transaction?: string): void {
    if (this.forget(unacked))
      this.socket.writeFrame('ACK', [
        ['id', unacked.id],
        ['transaction', transaction],
      ]);
  }

  acknowledgeAll(): void {
    for (const unacked of this.#unacked) this.acknowledge(unacked);
  }

  /**
   * Stops tracking a message without sending an ACK, as when a cumulative ACK covers it. Returns whether the message
   * was tracked.
   */
  forget(unacked: UnackedMessage): boolean {
    if (!this.#unacked.delete(unacked)) return false;
    this.#bytes -= unacked.size;
    this.activeAt = performance.now();
    return true;
  }

  /**
   * Classic dispatches the next message as soon as one is acknowledged, and sets its redelivered flag when the
   * subscription ends. To prevent that, an exclusive consumer whose selector matches nothing pauses the queue for the
   * frames of one write. Returns a function that resumes the queue.
   */
  pauseQueue(): () => void {
    if (!this.socket.dialect.quirks.isClassic || !this.isOpen) return noop;
    const id = randomUUID();
    const headers = { id, selector: 'FALSE', 'activemq.exclusive': true };
    this.socket
      .request('Holding the queue', 'SUBSCRIBE', [...this.#address, ...Object.entries(headers)])
      .catch(ignoreError('pausing a queue'));
    return () =>
      void this.socket
        .request('Releasing the queue', 'UNSUBSCRIBE', [['id', id]])
        .catch(ignoreError('resuming a queue'));
  }

  /** Unsubscribes. The broker requeues the unacknowledged messages, including those still in transit. */
  close(): Promise<void> {
    this.socket.receivers.delete(this.#id);
    this.#closing ??= this.socket.request('Could not unsubscribe', 'UNSUBSCRIBE', [['id', this.#id]]);
    return this.#closing;
  }
}
