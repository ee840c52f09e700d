import { describeDestination, membersOf, type Destination } from '../message/destination.js';
import { checkName } from '../message/name-syntax.js';
import { UnsupportedFeatureError, invalidArgument } from '../support/errors.js';
import { quote } from '../support/text.js';
import type { TestClockHooks, TransportConnection, TransportSession } from '../transport/port.js';
import type { Provision } from '../transport/provision.js';
import type { Likeness } from './broker-profiles.js';

interface TestConnectionOptions {
  readonly likeness: Likeness | undefined;
  readonly provision: Provision | undefined;
  readonly testClock: TestClockHooks;
  readonly onClosed: () => void;
}

/** A connection to the embedded broker that has the test clock, and refuses what the imitated broker would. */
export function testConnection(connection: TransportConnection, options: TestConnectionOptions): TransportConnection {
  const { likeness, provision, testClock, onClosed } = options;
  return {
    broker: likeness?.broker ?? connection.broker,
    protocol: likeness?.protocol ?? connection.protocol,
    capabilities: { ...connection.capabilities, ...likeness?.capabilities },
    extensions: {
      ...connection.extensions,
      ...(likeness && { traits: { ...likeness.traits, checkSendName: (to) => checkNames(to, 'send', likeness) } }),
      testClock,
    },
    async openSession(mode) {
      const session = await connection.openSession(mode);
      return likeness === undefined ? session : checkingNames(session, likeness);
    },
    async createTemporary(kind) {
      if (provision !== 'none' || !likeness?.emulatesTemporaries) return connection.createTemporary(kind);
      const alternative = "Use a named queue; for requests, set the option 'replyQueue'.";
      throw new UnsupportedFeatureError(likeness.broker, "temporary destinations with provision 'none'", alternative);
    },
    deleteSubscription: (name, topic) => connection.deleteSubscription(name, topic),
    ping: () => connection.ping(),
    close(deadline) {
      onClosed();
      return connection.close(deadline);
    },
  };
}

function checkingNames(session: TransportSession, likeness: Likeness): TransportSession {
  return {
    send(destination, message, deadline, sendId) {
      checkNames(destination, 'send', likeness);
      return session.send(destination, message, deadline, sendId);
    },
    async subscribe(options) {
      checkNames(options.destination, 'consume', likeness);
      return session.subscribe(options);
    },
    async *browse(queue, selector) {
      checkNames(queue, 'consume', likeness);
      yield* session.browse(queue, selector);
    },
    commit: (received) => session.commit(received),
    rollback: () => session.rollback(),
    close: () => session.close(),
  };
}

function checkNames(destination: Destination, use: 'send' | 'consume', likeness: Likeness): void {
  const { broker, traits, topicSyntax, refusedSyntax } = likeness;
  for (const member of membersOf(destination)) {
    const syntax = traits.nameSyntax ?? (member.kind === 'topic' ? topicSyntax : undefined);
    if (syntax !== undefined) checkName(member, use, syntax, broker);
    const found = refusedSyntax?.exec(member.name)?.[0];
    if (found === undefined) continue;
    const problem = `${broker} takes no ${quote(found)} in the name of the ${describeDestination(member)}.`;
    throw invalidArgument(`${problem} Name each destination by itself, without wildcards or an address.`);
  }
}
