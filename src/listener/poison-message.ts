import { onAbort, sleep } from '../support/abort.js';
import { ignoreError, logIgnored } from '../support/debug.js';
import { NonRetryableError } from '../support/errors.js';
import { CrashMarkerStore } from './crash-marker-store.js';
import { hasAcknowledgeBegun, type DeadLetterReason, type InboundMessage } from './inbound-message.js';
import type { ListenerConnection } from './listener-connection.js';
import type { ListenerEndpoint } from './listener-endpoint.js';
import { MARKER_GRACE } from './poison-message-detector.js';

/** From this delivery on, one crash is enough, because Artemis dead-letters a message itself after its tenth. */
const NEAR_DELIVERY_LIMIT = 7;

interface Outcomes {
  handle(): Promise<void>;
  deadLetter(reason: DeadLetterReason): Promise<void>;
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
  return endpoint.poisonDetector.isolate(connection.stopping, () =>
    runWithMarker(endpoint, connection, inbound, outcomes),
  );
}

async function runWithMarker(
  { settings, monitor, poisonDetector }: ListenerEndpoint,
  { source, stopping, closed }: ListenerConnection,
  inbound: InboundMessage,
  outcomes: Outcomes,
): Promise<void> {
  const { message } = inbound.tracked;
  const markers = new CrashMarkerStore(source, settings, message);
  // If the markers cannot be used, as for lack of permission, the message still runs alone.
  const report = (error: unknown): undefined => {
    if (stopping.aborted) logIgnored('using crash markers in a stopping listener', error);
    else monitor.reportError('retry', error, 1, [inbound]);
  };
  const crashLimit = message.deliveryCount >= NEAR_DELIVERY_LIMIT ? 1 : 2;
  const countCrashes = async () => (await markers.countCrashes(stopping).catch(report)) ?? 0;

  let crashes = await countCrashes();
  if (crashes >= crashLimit && (await sleep(MARKER_GRACE, stopping))) crashes = await countCrashes();
  if (crashes < crashLimit) await markers.add(stopping).catch(report);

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
    else await outcomes.deadLetter({ error: new NonRetryableError(problem), attempts: message.deliveryCount - 1 });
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
