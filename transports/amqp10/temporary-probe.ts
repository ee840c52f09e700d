import { JmsError, describeDestination, logIgnored, type Destination } from '../../src/transport/toolkit.js';
import { addressIn, type SessionEndpoint } from './session-endpoint.js';
import { MANUAL_RECEIVER } from './subscription.js';
import { noLocalFilter } from './terminus.js';

/**
 * How many milliseconds the result of a probe is cached. A probe before every reply would double the cost of replying.
 */
const RESULT_TTL = 100;

/**
 * Checks that a temporary queue on Artemis still exists, because a send to a deleted one would recreate it as a
 * permanent queue. The probe attaches a browser that names no routing type. Artemis then treats an unknown address as a
 * topic, and echoes the noLocal filter only for a topic.
 */
export class TemporaryProbe {
  readonly #sessionEndpoint: SessionEndpoint;
  /** The cached results by queue name, with the oldest first. */
  readonly #results = new Map<string, { readonly isGone: Promise<boolean>; expiresAt: number }>();

  constructor(sessionEndpoint: SessionEndpoint) {
    this.#sessionEndpoint = sessionEndpoint;
  }

  async requireExists(queue: Destination): Promise<void> {
    for (const [name, { expiresAt }] of this.#results) {
      if (expiresAt > performance.now()) break;
      this.#results.delete(name);
    }
    if (await (this.#results.get(queue.name) ?? this.#probe(queue)).isGone) {
      throw new JmsError(
        'NOT_FOUND',
        `The ${describeDestination(queue)} is gone: it was deleted, or its connection has ended.`,
      );
    }
  }

  #probe(queue: Destination) {
    const isGone = this.#isGone(queue).finally(() => {
      result.expiresAt = performance.now() + RESULT_TTL;
    });
    const result = { isGone, expiresAt: Infinity };
    this.#results.set(queue.name, result);
    return result;
  }

  async #isGone(queue: Destination): Promise<boolean> {
    const source = {
      address: queue.name,
      distribution_mode: 'copy',
      expiry_policy: 'link-detach',
      filter: noLocalFilter(),
    };
    const { link, resource } = this.#sessionEndpoint.attach(
      `a browser of the ${describeDestination(queue)}`,
      (session) => session.open_receiver({ ...MANUAL_RECEIVER, source }),
      (receiver) => addressIn(receiver.source) !== undefined,
    );
    try {
      await resource.opened;
    } catch (error) {
      logIgnored('probing for a temporary queue', error);
      // A user who may not browse the queue cannot run the probe, but may still send to the queue.
      return error instanceof JmsError && error.code === 'NOT_FOUND';
    }
    // The detach is awaited, because a Java requester cannot delete its queue while the queue has a browser.
    await resource.close(() => link.close());
    return Boolean(link.source.filter);
  }
}
