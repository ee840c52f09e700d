// A partition whose backlog comes first may fill a listener's window with records that all wait for one key. The newest
// of those are recalled, and the credit that this frees goes to the partitions with the fewest records in flight.
import type { InFlightRecord, PartitionState } from './partition-state.js';

export interface WindowOptions {
  /** The window that the consumer subscribed with. With fewer records in flight, it surely has room. */
  readonly window: number;
  /** How many records the consumer works on at once. */
  readonly concurrency: number;
  /** Whether the application groups the messages itself, so that their keys do not show which ones wait for others. */
  readonly keepsOrder: boolean;
}

/**
 * The records of one partition to recall, in the order of their delivery. The list is empty if the window has room or
 * is shared fairly.
 */
export function chooseRecall(
  states: readonly PartitionState[],
  countWaiting: (state: PartitionState) => number,
  options: WindowOptions,
): InFlightRecord[] {
  if (states.reduce((sum, { inFlight }) => sum + inFlight.size, 0) < options.window) return [];
  const byLoad = states.filter(({ isDeliverable }) => isDeliverable).sort((a, b) => a.load - b.load);
  const lightest = byLoad.find((state) => countWaiting(state) > 0);
  if (lightest === undefined) return [];
  for (const heavy of byLoad.toReversed()) {
    const count = Math.min(Math.floor((heavy.load - lightest.load) / 2), countWaiting(lightest));
    if (count <= 0) break;
    const newest = probablyUnstarted(heavy, options).slice(-count);
    if (newest.length > 0) return newest;
  }
  return [];
}

/** Recalling a record whose handler is running would gain nothing, and would pause its partition until the handler ends. */
function probablyUnstarted({ inFlight }: PartitionState, { concurrency, keepsOrder }: WindowOptions): InFlightRecord[] {
  const counted = inFlight.records().filter(({ isCounted }) => isCounted);
  if (keepsOrder) return counted.slice(concurrency);
  const keys = new Set<string>();
  const behindTheirKey: InFlightRecord[] = [];
  for (const record of counted) {
    const key = record.delivery?.message.groupId;
    if (key === undefined) continue;
    if (keys.has(key)) behindTheirKey.push(record);
    keys.add(key);
  }
  return behindTheirKey;
}
