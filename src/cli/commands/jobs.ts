import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { InvalidArgumentError, Option, type Command } from 'commander';
import { createJobs, type Execution, type ExecutionStatus, type Job, type Jobs } from '../../batch/index.js';
import { isJob } from '../../batch/job.js';
import { MAX_CHUNK_SIZE } from '../../batch/steps/run.js';
import { toPlainJson } from '../../batch/stored-json.js';
import { createJms } from '../../index.js';
import { onAbort } from '../../support/abort.js';
import { ignoreError } from '../../support/debug.js';
import { hasCode, noop, reasonOf } from '../../support/errors.js';
import { quote } from '../../support/text.js';
import { addCommand, type CommonFlags, type Context } from '../context.js';
import { EXIT, Exit, withFlagNames } from '../exit.js';
import { addProperty, integerParser, type Properties } from '../flags.js';
import { preview, table, timeOf } from '../format.js';
import importFile from '../import-file.cjs';

interface Flags extends CommonFlags {
  readonly databaseUrl?: string;
  readonly data?: string;
  readonly schema?: string;
  readonly module?: string;
  readonly workers?: number;
  readonly job?: string;
  readonly status?: ExecutionStatus;
  readonly limit?: number;
  readonly chunkSize?: Readonly<Record<string, number>>;
  readonly newInstance?: boolean;
  readonly days?: number;
  readonly forget?: boolean;
}

const PROGRESS_INTERVAL = 250;
const DAY = 86_400_000;
const SKIPS_SHOWN = 20;
const STATUSES: readonly ExecutionStatus[] = ['queued', 'running', 'completed', 'failed', 'stopped', 'interrupted'];

export function addJobs(program: Command, context: Context): void {
  const parent = program.command('jobs').description('run, list, restart, stop, abandon and prune batch jobs');
  const add = (name: string, description: string) =>
    addCommand(parent, name, description)
      .option(
        '--database-url <url>',
        'the PostgreSQL server of the jobs (default: $DATABASE_URL, or else the embedded database)',
      )
      .addOption(new Option('--data <folder>', 'the embedded database (default: jmskit-data)').conflicts('databaseUrl'))
      .option('--schema <name>', 'the database schema of the tables');
  const addRunning = (name: string, description: string) =>
    add(name, description)
      .option('-m, --module <file>', 'the JavaScript module that exports the jobs (default: $JMSKIT_JOBS)')
      .option(
        '--workers <n>',
        'work on remote steps in this process too, so many shares at a time',
        integerParser(1, 1_000),
      )
      .option('--chunk-size <step=n>', "the items in each of a step's commits; may be repeated", addChunkSize);

  addRunning('run', 'run a job to its end; Ctrl-C stops it after its present chunk')
    .argument('<job>')
    .argument('[parameters...]', 'name=text, or name:=5 for a number or a boolean', addProperty)
    .option('--new-instance', 'run it again, although it has completed or was abandoned with these parameters')
    .action(async (name: string, parameters: Properties | undefined, flags: Flags) => {
      const known = await loadJobs(context, flags);
      const job = known.find((each) => each.name === name);
      if (job === undefined)
        throw new Exit(
          EXIT.badInput,
          `The module has no job ${quote(name)}. It has ${known.map((each) => quote(each.name)).join(', ')}.`,
        );
      const input = Object.fromEntries(parameters ?? []) as never;
      const options = { chunkSizes: flags.chunkSize, newInstance: flags.newInstance };
      await runToEnd(context, flags, known, (jobs) => jobs.launch(job, input, options));
    });

  addRunning('restart', 'go on from the last commit of an execution that did not complete')
    .argument('<execution>')
    .action(async (id: string, flags: Flags) =>
      runToEnd(context, flags, await loadJobs(context, flags), (jobs) =>
        jobs.restart(id, { chunkSizes: flags.chunkSize }),
      ),
    );

  add('list', 'list executions, the newest first, or show one with its steps and what it skipped')
    .argument('[execution]')
    .option('--job <name>', 'only those of this job')
    .addOption(new Option('--status <status>', 'only those with this status').choices(STATUSES))
    .option('-n, --limit <n>', 'the most to show (default: 100)', integerParser(1, 10_000))
    .action(async (id: string | undefined, flags: Flags) => {
      await using jobs = createJobs(repositoryOf(context, flags));
      await (id === undefined
        ? list(context, flags, jobs)
        : show(context, flags, jobs, await jobs.describeExecution(id)));
    });

  add('stop', 'stop an execution after its present chunk, and wait for that')
    .argument('<execution>')
    .action(async (id: string, flags: Flags) => {
      await using jobs = createJobs(repositoryOf(context, flags));
      await jobs.stop(id);
      await show(context, flags, jobs, await jobs.wait(id, context.call(flags)));
    });

  add('abandon', 'give up an execution that did not complete, so that nothing restarts it')
    .argument('<execution>')
    .action(async (id: string, flags: Flags) => {
      await using jobs = createJobs(repositoryOf(context, flags));
      await jobs.abandon(id);
      await show(context, flags, jobs, await jobs.describeExecution(id));
    });

  add('prune', 'delete the records of instances that have completed or were abandoned')
    .requiredOption('--days <n>', 'only those that ended at least so many days ago', integerParser(0, 36_500))
    .option('--job <name>', 'only those of this job')
    .option('--forget', 'also forget that they have run, so that they can be launched again')
    .action(async (flags: Flags) => {
      const { days = 0, job, forget, json } = flags;
      await using jobs = createJobs(repositoryOf(context, flags));
      const pruned = await jobs.prune({ olderThan: days * DAY, job, forget });
      await context.terminal.print(json ? toPlainJson({ pruned }) : `Instances pruned: ${pruned}`);
    });
}

function addChunkSize(text: string, earlier: Flags['chunkSize']): Flags['chunkSize'] {
  const [, step, size] = /^(.+)=([^=]*)$/s.exec(text) ?? [];
  if (step === undefined || size === undefined) throw new InvalidArgumentError('Write it as step=n.');
  return { ...earlier, [step]: integerParser(1, MAX_CHUNK_SIZE)(size) };
}

const statusOf = ({ status, isAbandoned }: Execution) => (isAbandoned ? `${status}, abandoned` : status);

const repositoryOf = (context: Context, { databaseUrl, data, schema }: Flags) => ({
  database: data === undefined ? (databaseUrl ?? context.variable('DATABASE_URL')) : undefined,
  dataFolder: data,
  schema,
});

async function loadJobs(context: Context, flags: Flags): Promise<Job[]> {
  const file = flags.module ?? context.variable('JMSKIT_JOBS');
  if (file === undefined)
    throw new Exit(EXIT.badInput, 'Name the module that exports the jobs with --module or JMSKIT_JOBS.');
  const exported = (await importFile(pathToFileURL(path.resolve(file)).href).catch((error: unknown) => {
    throw new Exit(EXIT.badInput, `Could not load ${quote(file)}: ${reasonOf(error)}`, error);
  })) as object;
  const jobs = [...new Set(Object.values(exported).flat().filter(isJob))];
  if (jobs.length === 0) throw new Exit(EXIT.badInput, `${quote(file)} exports no job.`);
  return jobs;
}

async function runToEnd(
  context: Context,
  flags: Flags,
  known: readonly Job[],
  launch: (jobs: Jobs) => Promise<string>,
): Promise<void> {
  const { terminal, io } = context;
  const warn = (line: string) => terminal.note(withFlagNames(line));
  const hasBroker = flags.workers ?? flags.url ?? context.variable('BROKER_URL');
  await using jms = hasBroker ? createJms({ ...context.broker(flags), logger: { warn, error: warn } }) : undefined;
  // The logger drops errors, because the final report shows the failure of the execution.
  await using jobs = createJobs({ ...repositoryOf(context, flags), jobs: known, jms, logger: { warn, error: noop } });
  if (flags.workers) for (const job of known) jobs.work(job, { concurrency: flags.workers });
  await jms?.start(context.call(flags));

  const id = await launch(jobs).catch((error: unknown) => {
    throw hasCode(error, 'VALIDATION_FAILED') ? new Exit(EXIT.badInput, reasonOf(error), error) : error;
  });
  terminal.note(`Execution ${id} is running.`);
  const stopListening = onAbort(io.interrupted, () => void jobs.stop(id).catch(ignoreError('stopping the execution')));
  let isEnded = false;
  const showProgress = ({ steps }: Execution) => {
    const running = steps.filter(({ status }) => status === 'running');
    if (!isEnded && running.length > 0)
      terminal.progress(
        running.map(({ name, counts }) => `${name}: ${counts.read} read, ${counts.written} written`).join('; '),
      );
  };
  const timer = setInterval(
    () => void jobs.describeExecution(id).then(showProgress, ignoreError('reading the progress of the execution')),
    PROGRESS_INTERVAL,
  );
  const execution = await jobs.wait(id).finally(() => {
    isEnded = true;
    clearInterval(timer);
    stopListening();
  });
  await show(context, flags, jobs, execution);
  if (execution.status === 'completed') return;
  const status =
    execution.status !== 'stopped' ? EXIT.failed : io.interrupted.aborted ? EXIT.interrupted : EXIT.incomplete;
  throw new Exit(status, `To go on from its last commit, run: jmskit jobs restart ${id}`);
}

async function list({ terminal }: Context, { job, status, limit, json }: Flags, jobs: Jobs): Promise<void> {
  const executions = await jobs.listExecutions({ job, status, limit });
  const total = ({ steps }: Execution, count: 'written' | 'skipped') =>
    steps.reduce((sum, { counts }) => sum + counts[count], 0);
  const rows = executions.map((each) => [
    ...[each.id, each.job, statusOf(each), timeOf(each.launchedAt.getTime())],
    ...[total(each, 'written'), total(each, 'skipped'), preview(toPlainJson(each.parameters))],
  ]);
  const headings = ['EXECUTION', 'JOB', 'STATUS', 'LAUNCHED', 'WRITTEN', 'SKIPPED', 'PARAMETERS'];
  await terminal.print(...(json ? executions.map(toPlainJson) : table(headings, rows)));
}

async function show({ terminal }: Context, { json }: Flags, jobs: Jobs, execution: Execution): Promise<void> {
  if (json) return terminal.print(toPlainJson(execution));
  const { id, job, failure, steps } = execution;
  const rows = steps.map(({ name, exitStatus, counts, ...step }) => [
    ...[name, exitStatus ?? step.status],
    ...[counts.read, counts.filtered, counts.written, counts.skipped, counts.retries],
  ]);
  const lines = table(['STEP', 'STATUS', 'READ', 'FILTERED', 'WRITTEN', 'SKIPPED', 'RETRIES'], rows);
  for await (const { step, line, reason } of jobs.listSkipped(id)) {
    if (lines.length > steps.length + SKIPS_SHOWN) break;
    lines.push(`Skipped in ${step}${line === undefined ? '' : `, line ${line}`}: ${reason}`);
  }
  await terminal.print(...lines, `Execution ${id} of ${job}: ${statusOf(execution)}.${failure ? ` ${failure}` : ''}`);
}
