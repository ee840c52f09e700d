import {
  Deferred,
  Fifo,
  addressOf,
  compileSelector,
  hasExpired,
  ignore,
  onAbort,
  sleep,
  type Delivery,
  type Destination,
  type JmsError,
  type ReceivedMessage,
  type SubscribeOptions,
  type TransportSubscription,
} from '../../../src/transport/toolkit.js';
import { decodeMessage } from '../codec/message.js';
import type { Peer } from '../peer.js';
import { openSource, type Source } from './source.js';
import { Tenure, type Claim, type TenureListener } from './tenure.js';

const FETCH_BYTES = { ahead: 1_048_576, onDemand: 65_536 };
/** A group answers when all its members have, and one that has died keeps it waiting. */
const SEATING_TIME = 1_000;
/** How long a consumer without prefetch keeps its partitions when it does not ask again. */
const REST_DELAYS = { afterNothing: 100, afterMessage: 5_000 };

export class KafkaDelivery implements Delivery {
  readonly message: ReceivedMessage;
  readonly claim: Claim;
  readonly subscription: KafkaSubscription;

  constructor(message: ReceivedMessage, claim: Claim, subscription: KafkaSubscription) {
    this.message = message;
    this.claim = claim;
    this.subscription = subscription;
  }

  accept(): undefined {
    this.claim.tenure.throwIfLost();
    this.claim.tenure.settle(this.claim);
  }
}

export const isKafkaDelivery = (delivery: Delivery): delivery is KafkaDelivery => delivery instanceof KafkaDelivery;

/** Hands out records as far as there is credit, and passes over those that the consumer has not asked for. */
export class KafkaSubscription implements TransportSubscription, TenureListener {
  readonly #peer: Peer;
  readonly #source: Source;
  readonly #options: SubscribeOptions;
  readonly #destination: Destination;
  readonly #selects: ((message: ReceivedMessage) => boolean) | undefined;
  readonly #release: () => void;
  /** What a commit that failed has given back. */
  readonly #returned = new Fifo<Claim>();
  #tenure: Tenure | undefined;
  #credit = 0;
  #drain: { readonly done: Deferred; isThrough?: () => boolean } | undefined;
  #restTimer: NodeJS.Timeout | undefined;
  #resting: Promise<void> | undefined;
  #isDelivering = false;
  #end: JmsError | 'closed' | undefined;

  static async open(
    peer: Peer,
    options: SubscribeOptions,
    onEnd: (ended: KafkaSubscription) => void,
  ): Promise<KafkaSubscription> {
    const { subscription: named, destination } = options;
    const sole =
      destination.temporary && destination.kind === 'queue' ? { name: destination.name, shared: false } : named;
    const giveUpName = sole ? peer.subscriptions.register(sole) : ignore;
    try {
      const subscription: KafkaSubscription = new KafkaSubscription(
        peer,
        await openSource(peer, options),
        options,
        () => {
          giveUpName();
          onEnd(subscription);
        },
      );
      const seated = new AbortController();
      await Promise.race([subscription.#sit().seat.settled(), sleep(SEATING_TIME, seated.signal)]).finally(() =>
        seated.abort(),
      );
      subscription.#restAfter(REST_DELAYS.afterMessage);
      return subscription;
    } catch (error) {
      giveUpName();
      throw error;
    }
  }

  private constructor(peer: Peer, source: Source, options: SubscribeOptions, onEnd: () => void) {
    this.#peer = peer;
    this.#source = source;
    this.#options = options;
    this.#destination = addressOf(options.destination);
    this.#selects = options.selector === undefined ? undefined : compileSelector(options.selector);
    const { ended } = peer.cluster;
    const stopListening = onAbort(ended, () => queueMicrotask(() => this.abandon(ended.reason as JmsError)));
    this.#release = () => {
      stopListening();
      clearTimeout(this.#restTimer);
      onEnd();
    };
  }

  get appetite(): number {
    if (this.#options.window > 0) return FETCH_BYTES.ahead;
    return this.#credit > 0 ? FETCH_BYTES.onDemand : 0;
  }

  grant(credit: number): void {
    if (this.#end) return;
    this.#credit += credit;
    clearTimeout(this.#restTimer);
    this.#sit();
    // The consumer may be in the middle of taking a message.
    if (!this.#isDelivering) queueMicrotask(() => this.onEntries());
  }

  drain(): Promise<void> {
    if (this.#end instanceof Error) return Promise.reject(this.#end);
    const drain: { done: Deferred; isThrough?: () => boolean } = { done: new Deferred() };
    this.#drain = drain;
    this.onEntries();
    if (this.#drain === drain) {
      const goOn = (isThrough: () => boolean) => {
        drain.isThrough = isThrough;
        this.onEntries();
      };
      this.#tenure?.markEnd().then(goOn, (error: unknown) => this.#tenure?.lose(error as JmsError));
    }
    return drain.done.promise;
  }

  async close(attempted: readonly Delivery[]): Promise<void> {
    if (this.#end) return;
    this.#end = 'closed';
    this.#drain?.done.resolve();
    for (const { claim } of attempted.filter(isKafkaDelivery))
      claim.ledger.keepOpen(claim.located.offset, claim.tries + 1);
    await Promise.all([this.#resting, this.#tenure?.end()]).finally(this.#release);
  }

  /** Ends it without a commit. */
  abandon(error: JmsError): void {
    this.#tenure?.lose(error);
    this.onLost(error);
  }

  /** Delivers them again, ahead of what has not been handed out. */
  takeBack(claims: readonly Claim[]): void {
    for (const claim of claims.filter((each) => each.tenure.holds(each))) {
      claim.ledger.keepOpen(claim.located.offset, claim.tries + 1);
      this.#returned.push({ ...claim, tries: claim.tries + 1 });
    }
    queueMicrotask(() => this.onEntries());
  }

  onEntries(): void {
    if (this.#end || this.#isDelivering) return;
    const hadCredit = this.#credit > 0;
    this.#isDelivering = true;
    for (let claim; this.#credit > 0 && (claim = this.#returned.shift() ?? this.#tenure?.next());) this.#offer(claim);
    this.#isDelivering = false;
    if (hadCredit && this.#credit === 0) this.#restAfter(REST_DELAYS.afterMessage);
    if (this.#drain && (this.#credit === 0 || this.#drain.isThrough?.())) this.#endDrain(this.#drain.done);
    this.#tenure?.topUp();
  }

  onUnreadable(error: JmsError): void {
    this.#options.onUnreadable(error);
  }

  onLost(error: JmsError): void {
    if (this.#end) return;
    this.#end = error;
    this.#drain?.done.reject(error);
    this.#release();
    this.#options.onLost(error);
  }

  #sit(): Tenure {
    return (this.#tenure ??= new Tenure(this.#peer, this.#source.topic, this.#source.takeSeat, this));
  }

  #offer(claim: Claim): void {
    const { located, ledger, tries } = claim;
    const { message, origin } = decodeMessage(located, this.#destination, tries + 1, this.#peer.settings);
    const isUnwanted =
      hasExpired(message) ||
      (this.#options.noLocal && origin === this.#peer.origin) ||
      this.#selects?.(message) === false;
    if (isUnwanted) return ledger.settle(located.offset);
    ledger.keepOpen(located.offset, tries);
    this.#credit--;
    this.#options.onDelivery(new KafkaDelivery(message, claim, this));
  }

  #endDrain(done: Deferred): void {
    if (this.#credit > 0) this.#restAfter(REST_DELAYS.afterNothing);
    this.#drain = undefined;
    this.#credit = 0;
    done.resolve();
  }

  /** A partition would otherwise stay with a consumer that no longer asks. */
  #restAfter(delay: number): void {
    if (!this.#source.mayRest || this.#options.window > 0) return;
    clearTimeout(this.#restTimer);
    this.#restTimer = setTimeout(() => {
      if (this.#end || this.#tenure === undefined) return;
      if (!this.#tenure.isSettled) return this.#restAfter(REST_DELAYS.afterMessage);
      this.#resting = this.#tenure.end().catch(ignore);
      this.#tenure = undefined;
    }, delay);
  }
}
