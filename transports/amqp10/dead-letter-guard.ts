import type { Connection } from 'rhea';
import {
  JmsError,
  Mutex,
  SAFE_MESSAGE_SIZE,
  closedError,
  debug,
  destinationKey,
  ignoreError,
  isDeadLetter,
  logIgnored,
  stillBlockedError,
  type Deadline,
  type Destination,
  type OutgoingMessage,
} from '../../src/transport/toolkit.js';
import type { Dialect } from './dialects/dialect.js';
import type { AmqpResource } from './resource.js';
import { SenderLink } from './sender-link.js';
import { SessionEndpoint } from './session-endpoint.js';
import { TransactionCoordinator } from './transaction-coordinator.js';

/** Opens another connection to the same broker, with the same login and no client id. */
export type Connector = (deadline: Deadline) => Promise<{ connection: Connection; resource: AmqpResource }>;

/**
 * Checks dead letters before they are sent. A listener repeats a refused dead letter for as long as the refusal lasts,
 * so a refusal must not end the connection, nor pile up copies on the broker.
 */
export class DeadLetterGuard {
  readonly #dialect: Dialect;
  readonly #connect: Connector;
  /** By destination, the checks in progress. The mutex keeps the sends in order while one waits for a size probe. */
  readonly #checks = new Map<string, { readonly mutex: Mutex; count: number }>();
  /** By destination, the link on which a dead letter has timed out. */
  readonly #blockedLinks = new Map<string, SenderLink>();
  readonly #probeConnections = new Set<AmqpResource>();
  #largestAccepted = SAFE_MESSAGE_SIZE;

  constructor(parent: AmqpResource, dialect: Dialect, connect: Connector) {
    this.#dialect = dialect;
    this.#connect = connect;
    parent.whenEnded((reason) => {
      for (const probe of this.#probeConnections) probe.end(reason);
    });
  }

  /** Other messages to the same destination wait for a dead letter's check, so that they do not overtake it. */
  applies(destination: Destination, message: OutgoingMessage): boolean {
    return isDeadLetter(message) || (this.#checks.size > 0 && this.#checks.has(destinationKey(destination)));
  }

  /** Fails if sending the message now would do harm. */
  async check(destination: Destination, message: OutgoingMessage, payload: Buffer, deadline: Deadline): Promise<void> {
    const key = destinationKey(destination);
    const checks = this.#checks.get(key) ?? { mutex: new Mutex(), count: 0 };
    this.#checks.set(key, checks);
    checks.count++;
    try {
      await checks.mutex.run(async () => {
        deadline.throwIfExpired();
        if (!isDeadLetter(message)) return;
        this.#requireUnblocked(destination);
        if (this.#dialect.quirks.disconnectsOnOversize && payload.length > this.#largestAccepted)
          await this.#probeSize(destination, payload, deadline);
      });
    } finally {
      checks.count--;
      if (checks.count === 0) this.#checks.delete(key);
    }
  }

  onSendFailed(destination: Destination, message: OutgoingMessage, sender: SenderLink): void {
    if (isDeadLetter(message) && sender.isBlocked) this.#blockedLinks.set(destinationKey(destination), sender);
  }

  /**
   * Fails at once while the broker blocks producers. Classic would keep each timed-out send, and store all of them when
   * the queue has room again.
   */
  #requireUnblocked(destination: Destination): void {
    for (const [key, sender] of this.#blockedLinks) if (!sender.isBlocked) this.#blockedLinks.delete(key);
    if (this.#blockedLinks.has(destinationKey(destination))) throw stillBlockedError(destination);
  }

  /**
   * A dead letter is larger than its original, so it can exceed a limit that the original met. The message is therefore
   * tried on a separate connection first, in a transaction that is never committed.
   */
  async #probeSize(destination: Destination, payload: Buffer, deadline: Deadline): Promise<void> {
    debug?.(`Checking that the broker takes a dead letter of ${payload.length} bytes`);
    // A broker that allows no further connection still gets the dead letter, unchecked.
    const opened = await this.#connect(deadline).catch(ignoreError('opening a connection for a size probe'));
    if (opened === undefined) return;
    const { connection, resource } = opened;
    this.#probeConnections.add(resource);
    try {
      const sessionEndpoint = new SessionEndpoint(connection, resource);
      const state = await deadline.race(new TransactionCoordinator(sessionEndpoint).enlist());
      await SenderLink.to(destination, sessionEndpoint, this.#dialect).transfer(payload, state, deadline);
      this.#largestAccepted = Math.max(this.#largestAccepted, payload.length);
    } catch (error) {
      deadline.throwIfExpired();
      if (resource.reason !== undefined) throw oversizeError(payload.length, resource.reason);
      // A failure that leaves the connection open is harmless, and the real send reports it.
      logIgnored('probing the size limit', error);
    } finally {
      await deadline.race(resource.close(() => connection.close())).catch(ignoreError('closing a probe connection'));
      resource.end(closedError('connection'));
      this.#probeConnections.delete(resource);
    }
  }
}

function oversizeError(size: number, cause: JmsError): JmsError {
  const problem = `The broker closed a connection that sent it ${size} bytes, which may be more than it takes.`;
  const advice = "Raise wireFormat.maxFrameSize on the broker's connector.";
  return new JmsError('BROKER_REFUSED', `${problem} ${advice}`, { cause });
}
