import { sleep, onAbort } from '../support/abort.js';
import { NonRetryableError, ignore } from '../support/errors.js';
import type { ListenerConnection } from './listener-connection.js';
import { report, type InboundMessage, type ListenerEndpoint, type DeadLetterReason } from './listener-endpoint.js';
import { CrashMarkerStore } from './crash-marker-store.js';
import { APPEAL_TIME } from './poison-message-detector.js';

/** From this delivery on, one death is enough. Artemis gives a message up after its tenth. */
const LAST_CHANCES = 7;

interface Outcomes {
  run(): Promise<void>;
  condemn(verdict: DeadLetterReason): Promise<void>;
}

/**
 * Finds the message that kills the process. A high delivery count proves nothing, since cut connections raise it, and
 * so do the deaths that a neighbour causes. So a suspect runs alone, with a note on the broker that only a death leaves.
 */
export const runIsolated = (
  listener: ListenerEndpoint,
  attachment: ListenerConnection,
  job: InboundMessage,
  outcomes: Outcomes,
): Promise<void> => listener.trials.inTurn(attachment.stopping, () => conduct(listener, attachment, job, outcomes));

async function conduct(
  listener: ListenerEndpoint,
  attachment: ListenerConnection,
  job: InboundMessage,
  outcomes: Outcomes,
): Promise<void> {
  const { source, stopping, closed } = attachment;
  const record = new CrashMarkerStore(source, listener.settings, job.delivered);
  // Without a record, such as for lack of permission, it is still tried alone.
  const tell = (error: unknown) => (stopping.aborted ? undefined : report(listener, 'retry', error, 1, [job]));
  const fatal = job.delivered.deliveryCount >= LAST_CHANCES ? 1 : 2;
  const countDeaths = async () => (await record.countDeaths(stopping).catch(tell)) ?? 0;

  let deaths = await countDeaths();
  if (deaths >= fatal && (await sleep(APPEAL_TIME, stopping))) deaths = await countDeaths();
  if (deaths < fatal) await record.add(stopping).catch(tell);

  let withdrawing: Promise<void> | undefined;
  const withdraw = () => (withdrawing ??= listener.trials.withdrawals.track(record.withdraw().catch(ignore)));
  const stopListening = onAbort(closed, () => void withdraw());
  try {
    if (stopping.aborted) return;
    const problem = `The process ended ${deaths === 1 ? 'once' : `${deaths} times`} while it handled this message alone.`;
    await (deaths < fatal
      ? outcomes.run()
      : outcomes.condemn({ error: new NonRetryableError(problem), attempts: job.delivered.deliveryCount - 1 }));
  } finally {
    stopListening();
    if (job.acknowledging !== undefined && !closed.aborted) await record.clear(deaths).catch(tell);
    else if (closed.aborted) void withdraw();
    else await withdraw();
  }
}
