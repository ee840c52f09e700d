import {
  JmsError,
  MAX_HELD_MESSAGES,
  WakeupSignal,
  debug,
  describeDestination,
  ignoreError,
  logIgnored,
  sleep,
  type Delivery,
  type ReceivedMessage,
  type SubscribeOptions,
  type TransportSubscription,
} from '../../src/transport/toolkit.js';
import type { Frame, Headers } from './frames.js';
import { BrokerSubscription, type SubscribeRequest, type UnackedMessage } from './broker-subscription.js';
import { moveDurableMessages, moveQueueMessages } from './resubscribe.js';
import type { StompSocket } from './stomp-socket.js';

/** STOMP cannot ask whether a message is ready. A broker that has sent none for this long is assumed to have none. */
const DRAIN_QUIET_PERIOD = 200;
/** The frame size that is assumed until the first message arrives, which is that of a small message. */
const INITIAL_FRAME_SIZE = 512;
/** Caps the estimated frame size, so that one huge message does not open a window for thousands of small ones. */
const MAX_ESTIMATED_FRAME_SIZE = 4_096;
/** The least number of messages in a window that cannot be widened later. */
const FIXED_WINDOW = 2_000;
/** A SUBSCRIBE or UNSUBSCRIBE that has had no answer for this long is reported as a stall. */
const UNANSWERED_REQUEST_TIMEOUT = 10_000;

export interface StompDelivery extends Delivery {
  /** The socket that `accept()` writes to. */
  readonly socket?: StompSocket;
  /** Absent on an emulated temporary queue. */
  readonly unacked?: UnackedMessage;
  /** Absent if the delivery cannot be acknowledged in a transaction. */
  readonly enlisted?: { readonly subscription: StompSubscription; readonly unacked: UnackedMessage };
}

export interface SocketFactory {
  open(): Promise<StompSocket>;
  close(socket: StompSocket): Promise<void>;
}

export interface SubscriptionPlan {
  readonly socket: StompSocket;
  /** Set if each broker subscription needs a socket of its own. */
  readonly dedicatedSockets: SocketFactory | undefined;
  /**
   * Set if a refused SUBSCRIBE would end the socket. A listener's additional broker subscriptions then get sockets of
   * their own.
   */
  readonly overflowSockets: SocketFactory | undefined;
  readonly address: Headers;
  /** The other headers of the SUBSCRIBE frame, such as the selector and the durable name. */
  readonly headers: Headers;
  /** Whether messages are acknowledged in transactions, for which Classic needs cumulative acknowledgement. */
  readonly isEnlisted: boolean;
  /**
   * Decodes a frame. Returns undefined for a message that noLocal filters out, and throws if the subscription cannot
   * continue.
   */
  readonly read: (frame: Frame) => ReceivedMessage | undefined;
  /** Called when the subscription has ended. */
  readonly release: () => void;
}

/**
 * A consumer's subscription. STOMP has no credit, so while a call waits, this class keeps a broker subscription with
 * free window space open. A queue consumer without prefetch subscribes for one message at a time, so that it takes no
 * messages from other consumers while it is idle.
 */
export class StompSubscription implements TransportSubscription {
  readonly #plan: SubscriptionPlan;
  readonly #options: SubscribeOptions;
  readonly #isOnDemand: boolean;
  /**
   * What to do when the window of every broker subscription is full. A non-durable topic subscription acknowledges
   * early, because its messages would not be redelivered anyway.
   */
  #whenFull: 'addSubscription' | 'acknowledge' | 'wait';
  readonly #brokerSubs = new Set<BrokerSubscription>();
  /** The SUBSCRIBE and UNSUBSCRIBE requests that are in progress. */
  readonly #pendingChanges = new Set<Promise<unknown>>();
  /**
   * The messages that HornetQ has sent beyond the demand. They are requeued when their broker subscription closes,
   * unless a call takes them first.
   */
  #surplus: { readonly brokerSub: BrokerSubscription; readonly delivery: Delivery }[] = [];
  readonly #stopWatching: () => void;
  #window: number;
  #demand = 0;
  #frameSize = INITIAL_FRAME_SIZE;
  /** When the oldest of the pending changes began. */
  #changingSince = 0;
  /** Why the broker refused an additional broker subscription, if it refused the last one. */
  #additionRefusal: JmsError | undefined;
  readonly #drainWakeup = new WakeupSignal();
  #closing: Promise<void> | undefined;

  constructor(plan: SubscriptionPlan, options: SubscribeOptions) {
    const { destination, subscription, window } = options;
    this.#plan = plan;
    this.#options = options;
    this.#window = window;
    this.#isOnDemand = window === 0 && destination.kind === 'queue';
    if (destination.kind === 'queue') this.#whenFull = 'addSubscription';
    else if (subscription) this.#whenFull = plan.socket.dialect.quirks.sharesDurables ? 'addSubscription' : 'wait';
    else this.#whenFull = plan.isEnlisted ? 'wait' : 'acknowledge';
    if (options.keepsOrder && this.#whenFull === 'addSubscription') {
      // Two broker subscriptions would deliver out of order, so the only one gets a window that is wide enough for
      // large messages.
      this.#whenFull = 'wait';
      this.#frameSize = MAX_ESTIMATED_FRAME_SIZE;
    }
    this.#stopWatching = plan.socket.whenEnded((reason) => queueMicrotask(() => this.#lose(reason)));
  }

  async start(): Promise<void> {
    if (!this.#isOnDemand) await this.#subscribe();
  }

  demand(calls: number): void {
    this.#demand = calls;
    if (this.#closing !== undefined || this.#plan.socket.reason) return;
    const buffered = calls > 0 ? this.#surplus.shift() : undefined;
    if (buffered !== undefined) return this.#options.onDelivery(buffered.delivery);
    if (calls > 0) return this.#ensureWindowSpace();
    this.#drainWakeup.notify();
    if (this.#isOnDemand)
      for (const brokerSub of this.#brokerSubs) if (this.isFinished(brokerSub, 0)) void this.#closeFinished(brokerSub);
  }

  resize(window: number): void {
    this.#window = window;
  }

  stallReason(): JmsError | undefined {
    if (this.#closing !== undefined) return undefined;
    const open = [...this.#brokerSubs].filter(({ isOpen }) => isOpen);
    const source = describeDestination(this.#options.destination);
    if (this.#pendingChanges.size > 0 && performance.now() - this.#changingSince > UNANSWERED_REQUEST_TIMEOUT) {
      const problem = `The broker has not answered a request to subscribe to the ${source}, or to unsubscribe from it.`;
      return new JmsError('TIMEOUT', `${problem} Check the broker's log and its load.`);
    }
    const advice = "Make the dead-letter queue accept them, or raise the listener's 'prefetch'.";
    if (this.#isBlocked && (this.#additionRefusal !== undefined || !this.#addsWhenBlocked)) {
      const cause = this.#additionRefusal
        ? `the broker refuses another consumer (${this.#additionRefusal.message})`
        : this.#options.keepsOrder
          ? "a second consumer would break the order that 'groupBy' needs"
          : 'its subscription allows no second consumer';
      return new JmsError('LIMIT_EXCEEDED', `Held messages fill the window of the ${source}, and ${cause}. ${advice}`);
    }
    if (!open.some(({ hasGroup, isBlocked }) => hasGroup && isBlocked) || this.#options.destination.kind !== 'queue')
      return undefined;
    const problem = `Held messages fill the window of a consumer of the ${source}`;
    return new JmsError('LIMIT_EXCEEDED', `${problem}, so the message groups that it owns have to wait. ${advice}`);
  }

  onHeld({ unacked }: StompDelivery): void {
    if (unacked === undefined || this.#closing !== undefined) return;
    unacked.isHeld = true;
    unacked.brokerSub.hadHeldMessage = true;
    if (this.#pendingChanges.size === 0 && this.#isBlocked && this.#addsWhenBlocked) this.#addBrokerSubscription();
  }

  /** Whether the cumulative ACK of a later message has already covered a held message of a non-durable topic. */
  isCoveredByEarlierAck(unacked: UnackedMessage): boolean {
    return this.#isNonDurableTopic && unacked.brokerSub.isOpen && !unacked.brokerSub.has(unacked);
  }

  /** Makes it possible to acknowledge `messages` in a transaction although older ones are held. It never fails. */
  async prepareCommit(brokerSub: BrokerSubscription, messages: ReadonlySet<UnackedMessage>): Promise<void> {
    if (!brokerSub.isOpen || this.#closing !== undefined || brokerSub.canCommit(messages)) return;
    const skipped = brokerSub.skippedBy(messages);
    if (this.#isNonDurableTopic) {
      // The broker would never redeliver the skipped messages, so the cumulative ACK may cover them.
      for (const unacked of skipped) brokerSub.forget(unacked);
      return;
    }
    const moving = this.#moveMessages(brokerSub, skipped).catch((error: unknown) => this.#lose(error as JmsError));
    this.#track(moving);
    await moving;
  }

  async drain(): Promise<void> {
    for (let isConfirmed = false; this.#demand > 0 && this.#closing === undefined;) {
      while (this.#pendingChanges.size > 0) await Promise.all(this.#pendingChanges);
      const quietFor = performance.now() - Math.max(...Array.from(this.#brokerSubs, (brokerSub) => brokerSub.activeAt));
      if (quietFor >= DRAIN_QUIET_PERIOD && isConfirmed) return;
      isConfirmed = quietFor >= DRAIN_QUIET_PERIOD;
      // The broker may have been paused for the quiet period. If so, it sends its ready messages before it answers the
      // round trip.
      await (isConfirmed
        ? this.#plan.socket.roundTrip()
        : sleep(Math.min(DRAIN_QUIET_PERIOD - quietFor, DRAIN_QUIET_PERIOD), this.#drainWakeup.signal));
    }
  }

  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    this.#stopWatching();
    this.#drainWakeup.notify();
    try {
      await Promise.all(this.#pendingChanges);
      await Promise.all(Array.from(this.#brokerSubs, (brokerSub) => this.#unsubscribe(brokerSub)));
    } finally {
      this.#plan.release();
    }
  }

  #lose(error: JmsError): void {
    if (this.#closing !== undefined) return;
    this.close().catch(ignoreError('closing a lost subscription'));
    this.#options.onLost(error);
  }

  #ensureWindowSpace(): void {
    // Pending changes finish first, so that the messages of a closing broker subscription are back at the head of the
    // queue.
    if (this.#pendingChanges.size > 0) return;
    for (const brokerSub of this.#brokerSubs) {
      if (!brokerSub.isOpen) this.#brokerSubs.delete(brokerSub);
      else if (!brokerSub.isFull) return;
    }
    if (this.#whenFull === 'acknowledge') for (const brokerSub of this.#brokerSubs) brokerSub.acknowledgeAll();
    if (this.#whenFull !== 'addSubscription' && !(this.#isBlocked && this.#addsWhenBlocked)) return;
    // After a refusal, only onHeld() tries again.
    if (this.#additionRefusal === undefined || this.#brokerSubs.size === 0) this.#addBrokerSubscription();
  }

  get #isNonDurableTopic(): boolean {
    return this.#options.destination.kind === 'topic' && this.#options.subscription === undefined;
  }

  /** Whether held messages fill the window of every broker subscription. */
  get #isBlocked(): boolean {
    if (this.#whenFull === 'acknowledge') return false;
    let isAnyOpen = false;
    for (const brokerSub of this.#brokerSubs) {
      if (!brokerSub.isOpen) continue;
      if (!brokerSub.isBlocked) return false;
      isAnyOpen = true;
    }
    return isAnyOpen;
  }

  /** Classic dispatches a queue in order to the subscriptions of one socket, so there even an ordered consumer may add one. */
  get #addsWhenBlocked(): boolean {
    if (this.#whenFull === 'addSubscription') return true;
    return this.#options.destination.kind === 'queue' && this.#plan.socket.dialect.quirks.isClassic === true;
  }

  #addBrokerSubscription(): void {
    const isExtra = this.#brokerSubs.size > 0;
    if (isExtra)
      debug?.(
        `Adding a broker subscription to the ${describeDestination(this.#options.destination)}, because every window is full`,
      );
    const onSuccess = () => {
      this.#additionRefusal = undefined;
    };
    const onFailure = (error: unknown) => {
      if (!isExtra || !this.#plan.overflowSockets) {
        this.#lose(error as JmsError);
        return;
      }
      // The queue may allow no more consumers. The existing broker subscriptions keep working.
      logIgnored('adding a broker subscription', error);
      this.#additionRefusal = error as JmsError;
    };
    this.#track(this.#subscribe(isExtra ? this.#plan.overflowSockets : undefined).then(onSuccess, onFailure));
  }

  async #moveMessages(old: BrokerSubscription, skipped: readonly UnackedMessage[]): Promise<void> {
    const { destination } = this.#options;
    debug?.(
      `Subscribing to the ${describeDestination(destination)} again, to commit past ${skipped.length} held messages`,
    );
    const onCreated = (brokerSub: BrokerSubscription) => void this.#brokerSubs.add(brokerSub);
    try {
      if (destination.kind === 'topic') {
        await moveDurableMessages(old, skipped.length > 0 ? 'client-individual' : 'client', this.#onMessage, onCreated);
        return;
      }
      await moveQueueMessages(old, new Set(skipped), this.#onMessage, onCreated);
    } finally {
      if (!old.isOpen) this.#brokerSubs.delete(old);
    }
    await this.#subscribe();
  }

  async #subscribe(overflowSockets?: SocketFactory): Promise<void> {
    const { address, headers, isEnlisted } = this.#plan;
    const dedicatedSockets = this.#plan.dedicatedSockets ?? overflowSockets;
    const socket = dedicatedSockets ? await dedicatedSockets.open() : this.#plan.socket;
    const request: SubscribeRequest = {
      what: `Could not subscribe to the ${describeDestination(this.#options.destination)}`,
      address,
      headers,
      ackMode: isEnlisted ? 'client' : 'client-individual',
      window: socket.dialect.windowFor(this.#nextWindowSize(), this.#frameSize),
    };
    const brokerSub = new BrokerSubscription(socket, request, this.#onMessage);
    this.#brokerSubs.add(brokerSub);
    try {
      await brokerSub.subscribed;
    } catch (error) {
      this.#brokerSubs.delete(brokerSub);
      await dedicatedSockets?.close(socket);
      throw error;
    }
    if (dedicatedSockets) socket.whenEnded((reason) => this.#brokerSubs.has(brokerSub) && this.#lose(reason));
  }

  /** How many messages the next broker subscription may have unacknowledged. */
  #nextWindowSize(): number {
    const { concurrency, destination } = this.#options;
    const isFixed = this.#whenFull === 'wait';
    if (concurrency === undefined) return Math.max(this.#window, isFixed ? FIXED_WINDOW : 1);
    // No other consumer competes for a topic subscription's messages, so its window can leave room for held messages.
    if (isFixed && destination.kind === 'topic' && this.#plan.socket.dialect.quirks.isClassic)
      return this.#window + MAX_HELD_MESSAGES;
    let unacked = 0;
    for (const { request, unackedCount } of this.#brokerSubs) if (!request.isForAdoptedOnly) unacked += unackedCount;
    return Math.max(this.#window - unacked, 1);
  }

  readonly #onMessage = (frame: Frame, unacked: UnackedMessage): void => {
    const { brokerSub } = unacked;
    this.#frameSize = Math.min(frame.size, MAX_ESTIMATED_FRAME_SIZE);
    let message: ReceivedMessage | undefined;
    try {
      message = this.#plan.read(frame);
    } catch (error) {
      return this.#lose(error as JmsError);
    }
    if (message === undefined) return brokerSub.acknowledge(unacked);
    brokerSub.hasGroup ||= message.groupId !== undefined;
    unacked.message = message;
    const accept = () => {
      if (!brokerSub.isOpen) {
        throw (
          brokerSub.socket.reason ??
          new JmsError('CLOSED', 'The message has gone back to the broker with its consumer.')
        );
      }
      const resumeQueue = this.isFinished(brokerSub, 1) ? brokerSub.pauseQueue() : undefined;
      brokerSub.acknowledge(unacked);
      if (resumeQueue === undefined) return undefined;
      const closing = this.#closeFinished(brokerSub);
      resumeQueue();
      // The caller waits for the UNSUBSCRIBE. Until then the broker subscription may have the next message, which
      // another consumer would skip.
      return closing;
    };
    const enlisted = this.#plan.isEnlisted ? { subscription: this, unacked } : undefined;
    const delivery: StompDelivery = { message, accept, unacked, enlisted, socket: brokerSub.socket };
    if (this.#isOnDemand && this.#demand === 0) this.#surplus.push({ brokerSub, delivery });
    else this.#options.onDelivery(delivery);
  };

  /**
   * Whether a broker subscription is no longer needed once `acknowledged` more of its messages have been acknowledged.
   */
  isFinished(brokerSub: BrokerSubscription, acknowledged: number): boolean {
    if (brokerSub.request.isForAdoptedOnly) return brokerSub.unackedCount <= acknowledged;
    // Broker subscriptions on separate sockets deliver out of order, so a consumer that relies on order keeps only its
    // newest one.
    const isSuperseded =
      brokerSub.socket !== this.#plan.socket &&
      this.#options.concurrency === undefined &&
      brokerSub !== [...this.#brokerSubs].at(-1);
    // A listener that added a broker subscription because of a held message returns to a single one.
    const isReplaced =
      brokerSub.hadHeldMessage &&
      this.#brokerSubs.size > 1 &&
      [...this.#brokerSubs].some((other) => other !== brokerSub && other.isOpen && !other.request.isForAdoptedOnly);
    if (!(this.#isOnDemand || isSuperseded || isReplaced) || brokerSub.hasGroup) return false;
    return (
      brokerSub.unackedCount - this.#surplus.filter((buffered) => buffered.brokerSub === brokerSub).length <=
      acknowledged
    );
  }

  #closeFinished(brokerSub: BrokerSubscription): Promise<void> {
    this.#surplus = this.#surplus.filter((buffered) => buffered.brokerSub !== brokerSub);
    this.#brokerSubs.delete(brokerSub);
    const closing = this.#unsubscribe(brokerSub).catch(ignoreError('closing a broker subscription'));
    this.#track(closing);
    return closing;
  }

  #unsubscribe(brokerSub: BrokerSubscription): Promise<void> {
    const { socket, dedicatedSockets, overflowSockets } = this.#plan;
    return brokerSub
      .close()
      .finally(() =>
        brokerSub.socket === socket ? undefined : (dedicatedSockets ?? overflowSockets)?.close(brokerSub.socket),
      );
  }

  #track(change: Promise<void>): void {
    if (this.#pendingChanges.size === 0) this.#changingSince = performance.now();
    const tracked = change.then(() => {
      this.#pendingChanges.delete(tracked);
      this.demand(this.#demand);
    });
    this.#pendingChanges.add(tracked);
  }
}
