import { memory } from '../../transports/memory/index.js';
import { JmsError, defaultConverter, type CallOptions, type Destination, type ReceivedMessage } from '../index.js';
import { isDeadLetter } from '../message/dead-letter.js';
import { resolveDestination } from '../message/destination-resolver.js';
import { destinationKey, membersOf } from '../message/destination.js';
import { isWildcard, matchesWildcard } from '../message/name-syntax.js';
import { abortError } from '../support/abort.js';
import { CALL_RULES } from '../support/deadline.js';
import { nextIteration, sleepInRealTime } from '../support/event-loop.js';
import { getOwn, isObject } from '../support/objects.js';
import { MAX_TIMER_DELAY, checkOptions, checkValue, is } from '../support/options.js';
import type { Transport } from '../transport/port.js';
import { PROFILES, likenessOf, type BrokerLikeness } from './broker-profiles.js';
import { TestClock } from './test-clock.js';
import { testConnection } from './test-connection.js';

/** The options of `createTestBroker()`. */
export interface TestBrokerOptions {
  /** The broker to imitate: the test broker refuses the features and options that it refuses, and reads its wildcards and qualified names. Default: nothing but composites is refused, and a name is only a name. */
  readonly like?: BrokerLikeness;
}

/**
 * An embedded broker with a clock that stands still: retry delays, batch waits, delivery delays and times to live
 * pass only by `advance()` or `skipDelays()`. Pass it to `createJms()` as `transport`.
 */
export interface TestBroker extends Transport {
  /** Resolves when no handler runs, and none will until time passes or a message is sent. */
  idle(options?: CallOptions): Promise<void>;
  /** Advances the clock, runs everything that becomes due, and resolves when the broker is idle. */
  advance(milliseconds: number, options?: CallOptions): Promise<void>;
  /** Advances the clock until no timer is left. */
  skipDelays(options?: CallOptions): Promise<void>;
  /** Every message that the broker has taken, for one destination or all, even if it has been consumed since. */
  sent(destination?: Destination | string): ReceivedMessage[];
  /** The payloads of `sent()`, as the default converter reads them. */
  payloads<Payload = unknown>(destination: Destination<Payload, unknown> | string): Payload[];
  /** The dead letters among `sent()`, rejected messages included: all, or those that failed on one destination. */
  deadLetters(origin?: Destination | string): ReceivedMessage[];
  /** Empties the record of `sent()`. Queues keep their messages. */
  clearSent(): void;
  /** Disconnects every client, and refuses new connections until `reconnect()`. */
  disconnect(): void;
  /** Accepts connections again, and resolves when the listeners are back and idle. */
  reconnect(options?: CallOptions): Promise<void>;
}

/** A send, its dispatch and the start of its handler each take one iteration of the event loop. */
const IDLE_TICKS = 5;

const likenessRule = is.rule(
  `${is.oneOf(...Object.keys(PROFILES)).expected}, or an object with a broker and its capabilities`,
  (value) =>
    typeof value === 'string' ? getOwn(PROFILES, value) !== undefined : isObject(value) && isObject(value.capabilities),
);

/** Where a message failed, if a listener has dead-lettered or rejected it. */
function originOf(message: ReceivedMessage): Destination | undefined {
  if (!isDeadLetter(message)) return message.originalDestination;
  const { jmskitOriginKind: kind, jmskitOrigin: name } = message.properties;
  return { kind: kind === 'topic' ? 'topic' : 'queue', name: String(name) };
}

/** Creates a broker for one test. It needs no clean-up beyond closing its clients. */
export function createTestBroker(options: TestBrokerOptions = {}): TestBroker {
  checkOptions('createTestBroker()', options, { like: likenessRule });
  const likeness = options.like === undefined ? undefined : likenessOf(options.like);
  const nameSyntax = likeness?.traits.nameSyntax ?? likeness?.topicSyntax;
  const clock = new TestClock();
  const log = [] as ReceivedMessage[];
  const disconnectors = new Set<() => void>();
  const inner = memory({
    time: clock,
    nameSyntax,
    onPublished(message) {
      log.push(message);
      clock.noteChange();
    },
  });
  const state = { isDown: false };

  async function awaitIdle(throwIfEnded: () => void): Promise<void> {
    for (let quiet = 0; quiet < IDLE_TICKS;) {
      throwIfEnded();
      const before = clock.changes;
      // Listeners that are trying to reconnect stay busy for as long as the broker is disconnected.
      const isBusy = () => clock.busy > 0 && !state.isDown;
      await (isBusy() ? sleepInRealTime(1) : nextIteration());
      quiet = isBusy() || clock.changes !== before ? 0 : quiet + 1;
    }
  }

  async function runUntil(name: string, end: number, call: CallOptions = {}): Promise<void> {
    checkOptions(name, call, CALL_RULES);
    const { timeout = 4_000, signal } = call;
    const finished = new AbortController();
    let hasTimedOut = false;
    void sleepInRealTime(Math.min(timeout, MAX_TIMER_DELAY), finished.signal).then((hasPassed) => {
      hasTimedOut = hasPassed;
    });
    const throwIfEnded = () => {
      if (signal?.aborted) throw abortError(name, signal);
      if (!hasTimedOut) return;
      const why =
        clock.busy > 0 ? 'a handler has not finished' : "messages keep coming, or a circuit breaker's probes do";
      throw new JmsError('TIMEOUT', `${name} timed out, as ${why}. Raise its 'timeout' if that is meant.`);
    };
    try {
      await awaitIdle(throwIfEnded);
      while (clock.next <= end && clock.next < Infinity) {
        clock.moveTo(clock.next);
        await awaitIdle(throwIfEnded);
      }
      if (end < Infinity) clock.moveTo(end);
    } finally {
      finished.abort();
    }
  }

  /** Whether `named` is `actual`, or a wildcard or a composite that includes it. */
  const covers = (named: Destination | string, actual: Destination) =>
    membersOf(resolveDestination(named)).some((member) =>
      nameSyntax !== undefined && actual.kind === 'topic' && isWildcard(member, nameSyntax)
        ? matchesWildcard(member.name, actual.name, nameSyntax)
        : destinationKey(member) === destinationKey(actual),
    );
  const sent = (destination?: Destination | string) =>
    destination === undefined ? [...log] : log.filter((message) => covers(destination, message.destination));

  return {
    async connect(connecting, deadline) {
      if (state.isDown) throw new JmsError('CONNECTION_FAILED', 'The test broker is disconnected.');
      const connection = await inner.connect(connecting, deadline);
      const disconnect = () => {
        void connection.close(deadline);
        connecting.onLost(new JmsError('CONNECTION_LOST', 'The test broker was disconnected.'));
      };
      disconnectors.add(disconnect);
      const onClosed = () => void disconnectors.delete(disconnect);
      return testConnection(connection, { likeness, provision: connecting.provision, testClock: clock, onClosed });
    },
    idle: (call) => runUntil('idle()', clock.now(), call),
    async advance(milliseconds, call) {
      checkValue('The argument of advance()', milliseconds, is.integer(0));
      await runUntil('advance()', clock.now() + milliseconds, call);
    },
    skipDelays: (call) => runUntil('skipDelays()', Infinity, call),
    sent,
    payloads: (destination) => sent(destination).map((message) => defaultConverter.fromMessage(message) as never),
    deadLetters: (origin) =>
      log.filter((message) => {
        const failedOn = originOf(message);
        return failedOn !== undefined && (origin === undefined || covers(origin, failedOn));
      }),
    clearSent: () => void log.splice(0),
    disconnect() {
      state.isDown = true;
      for (const disconnect of disconnectors) disconnect();
      disconnectors.clear();
    },
    reconnect(call) {
      state.isDown = false;
      // After many failed attempts, a listener waits five seconds before it reconnects.
      return runUntil('reconnect()', clock.now(), { timeout: 10_000, ...call });
    },
  };
}
