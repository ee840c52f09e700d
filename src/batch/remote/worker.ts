import { defaultConverter, queue, textMessage, type Jms, type MessageListenerContainer } from '../../index.js';
import { onAbort, sleep } from '../../support/abort.js';
import { notFound } from '../../support/errors.js';
import { quote } from '../../support/text.js';
import { Superseded, failureText } from '../failure.js';
import { stepsIn } from '../flow.js';
import type { Job } from '../job.js';
import { STOP_INTERVAL } from '../repository/executions.js';
import { Ledger } from '../repository/ledger.js';
import { resultsOf, stepsOf } from '../repository/queries.js';
import type { Repository } from '../repository/repository.js';
import { claimShare, failShare, isWanted, type Claim } from '../repository/shares.js';
import { fromStored } from '../stored-json.js';
import { ANSWER_BY } from './foreman.js';

const MAX_STARTS = 10;
const SHARE_ID = /^[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}$/;

export interface WorkerSettings {
  readonly job: Job;
  readonly jms: Jms;
  readonly concurrency: number;
  readonly repository: () => Promise<Repository>;
  readonly closing: AbortSignal;
}

/** A worker is a listener. Its message stays unacknowledged until the share is done, so that another gets it if this one dies. */
export function addWorker(settings: WorkerSettings): MessageListenerContainer {
  const { job, jms, concurrency, closing } = settings;
  return jms.listen(
    queue(job.workQueue.name, { converter: defaultConverter }),
    async (_, { message, signal }) => {
      const id = message.body.value;
      if (typeof id !== 'string' || !SHARE_ID.test(id)) notFound(`share of a job in this message`);
      const ending = new AbortController();
      const stops = [signal, closing].map((each) => onAbort(each, () => ending.abort(each.reason)));
      await workOn(id, settings, ending).finally(() => stops.forEach((stop) => stop()));
      return Date.now() < Number(message.properties[ANSWER_BY]) ? textMessage(id) : undefined;
    },
    // Nothing is fetched ahead, which would keep a share from a worker that is idle.
    {
      concurrency,
      prefetch: concurrency,
      acknowledge: 'auto',
      transacted: false,
      timeout: Infinity,
      retry: { maxAttempts: 5, mode: 'inPlace' },
    },
  );
}

async function workOn(id: string, { job, jms, ...settings }: WorkerSettings, ending: AbortController): Promise<void> {
  const repository = await settings.repository();
  const { signal } = ending;
  const done = new AbortController();
  const claim = await claimShare(repository, job.name, id);
  if (claim === undefined) return;
  const { executionId } = claim;
  const ledger = new Ledger(repository, claim);
  const parameters = fromStored(claim.parameters);
  const steps = resultsOf((await stepsOf(repository, [executionId])).get(executionId) ?? []);
  void abortWhenUnwanted(repository, claim, ending, done.signal);
  try {
    if (claim.starts > MAX_STARTS)
      throw new Error(`A share was begun ${MAX_STARTS} times without a commit. It may be killing its workers.`);
    const step = stepsIn(job.steps(parameters)).get(claim.step)?.stepFor?.(fromStored(claim.input));
    await (step ?? notFound(`remote step ${quote(claim.step)} in a worker's version of the job`)).run({
      ledger,
      context: {
        executionId,
        workId: id,
        parameters,
        state: ledger.state,
        steps,
        db: repository.database,
        jms,
        signal,
      },
      hireForeman: () => notFound('foreman in a worker'),
    });
  } catch (error) {
    if (signal.reason instanceof Superseded) return;
    if (signal.aborted) throw error;
    if (!(error instanceof Superseded)) await failShare(repository, claim, ledger.version, failureText(error));
  } finally {
    done.abort();
  }
}

async function abortWhenUnwanted(
  repository: Repository,
  claim: Claim,
  ending: AbortController,
  done: AbortSignal,
): Promise<void> {
  while (await sleep(STOP_INTERVAL, done, ending.signal)) {
    if (!(await isWanted(repository, claim).catch(() => true)) && !done.aborted)
      ending.abort(new Superseded('Its step has ended.'));
  }
}
