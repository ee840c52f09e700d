import type { Connection } from '../connection/api.js';
import { onAbort, sleep } from '../support/abort.js';
import { ignoreError, logIgnored } from '../support/debug.js';
import { NonRetryableError, hasCode } from '../support/errors.js';
import { traitsOf } from '../transport/broker-traits.js';
import { CrashMarkerStore } from './crash-marker-store.js';
import { hasAcknowledgeBegun, type DeadLetterReason, type InboundMessage } from './inbound-message.js';
import type { ListenerConnection } from './listener-connection.js';
import type { ListenerEndpoint } from './listener-endpoint.js';
import { MARKER_GRACE } from './poison-message-detector.js';

/** From this delivery on, one crash is enough, because Artemis dead-letters a message itself after its tenth. */
const NEAR_DELIVERY_LIMIT = 7;

const countsCleanStops = (connection: Connection) => traitsOf(connection).countsCleanStops === true;

interface Outcomes {
  handle(): Promise<void>;
  giveUp(reason: DeadLetterReason): Promise<void>;
}

/**
 * Finds out whether a message crashes the process. A high delivery count proves nothing, because lost connections and
 * the crashes that a prefetched neighbour causes raise it too. A suspect therefore runs alone, with a marker on the
 * broker that stays there only if the process crashes.
 */
export function runIsolated(
  endpoint: ListenerEndpoint,
  connection: ListenerConnection,
  inbound: InboundMessage,
  outcomes: Outcomes,
): Promise<void> {
  // A listener that rejects needs no queue of its own, so it tries markers only where the count says nothing.
  const usesMarkers = endpoint.settings.whenExhausted !== 'reject' || countsCleanStops(connection.connection);
  return endpoint.poisonDetector.isolate(connection.stopping, () =>
    usesMarkers ? runWithMarker(endpoint, connection, inbound, outcomes) : runByCount(endpoint, inbound, outcomes),
  );
}

/**
 * Without markers, only the delivery count can end a loop of crashes. That is no proof, so it is never enough to discard
 * a message.
 */
function runByCount({ settings, poisonDetector }: ListenerEndpoint, inbound: InboundMessage, outcomes: Outcomes) {
  const { deliveryCount } = inbound.tracked.message;
  const isExplained = poisonDetector.explainsCount(settings, deliveryCount);
  const limit = Math.max(NEAR_DELIVERY_LIMIT, inbound.handler.retry.suspectAfter + 2);
  if (isExplained || deliveryCount < limit || settings.whenExhausted === 'discard') return outcomes.handle();
  const problem = `The message was delivered ${deliveryCount - 1} times and never settled, so it may be what ends the process.`;
  return outcomes.giveUp({ error: new NonRetryableError(problem), attempts: deliveryCount - 1 });
}

async function runWithMarker(
  endpoint: ListenerEndpoint,
  { source, connection, destinations, stopping, closed }: ListenerConnection,
  inbound: InboundMessage,
  outcomes: Outcomes,
): Promise<void> {
  const { message } = inbound.tracked;
  const { settings, monitor, poisonDetector } = endpoint;
  const markers = new CrashMarkerStore(source, destinations.markerQueue, settings, message);
  const markerQueue = { isUsable: true };
  // If the markers cannot be used, the message still runs alone.
  const report = (error: unknown): undefined => {
    if (hasCode(error, 'NOT_FOUND', 'NOT_AUTHORIZED')) markerQueue.isUsable = false;
    const isOptional =
      !markerQueue.isUsable && (connection.provision === 'none' || settings.whenExhausted === 'reject');
    if (stopping.aborted || isOptional) logIgnored('using crash markers', error);
    else monitor.reportError('retry', error, 1, [inbound]);
  };
  const crashLimit = message.deliveryCount >= NEAR_DELIVERY_LIMIT ? 1 : 2;
  const countCrashes = async () => (await markers.countCrashes(stopping).catch(report)) ?? 0;

  let crashes = await countCrashes();
  if (crashes >= crashLimit && (await sleep(MARKER_GRACE, stopping))) crashes = await countCrashes();
  if (crashes < crashLimit && markerQueue.isUsable) await markers.add(stopping).catch(report);
  if (!markerQueue.isUsable && !stopping.aborted)
    return countsCleanStops(connection) ? outcomes.handle() : runByCount(endpoint, inbound, outcomes);

  let removing: Promise<void> | undefined;
  const removeOwnMarker = () => {
    removing ??= poisonDetector.markerRemovals.track(markers.removeOwn().catch(ignoreError('removing a crash marker')));
    return removing;
  };
  const removeAllMarkers = () => markers.removeAll(crashes).catch(report);
  const stopListening = onAbort(closed, () => void removeOwnMarker());
  try {
    if (stopping.aborted) return;
    const problem = `The process ended ${crashes === 1 ? 'once' : `${crashes} times`} while it handled this message alone.`;
    if (crashes < crashLimit) await outcomes.handle();
    else await outcomes.giveUp({ error: new NonRetryableError(problem), attempts: message.deliveryCount - 1 });
  } finally {
    stopListening();
    if (closed.aborted) void removeOwnMarker();
    else if (hasAcknowledgeBegun(inbound)) await removeAllMarkers();
    else {
      // The markers of other processes stay while the message is held, or a restart would let it crash this one.
      if (crashes > 0) inbound.afterHeldDeadLetter = () => removeOwnMarker().then(removeAllMarkers);
      await removeOwnMarker();
    }
  }
}
