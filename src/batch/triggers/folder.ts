import { statSync } from 'node:fs';
import { readdir, stat } from 'node:fs/promises';
import path from 'node:path';
import { sleep } from '../../support/abort.js';
import { isRegExp } from '../../support/built-ins.js';
import { ignoreError, logIgnored } from '../../support/debug.js';
import { hasCode, noop, notFound, reasonOf } from '../../support/errors.js';
import { MAX_TIMER_DELAY, checkOptions, checkValue, is } from '../../support/options.js';
import { quote } from '../../support/text.js';
import type { ArrivedFile, FolderTriggerOptions, Trigger } from '../api.js';
import type { NoRestartStatuses } from '../job-launcher.js';
import type { TriggeredJob } from './triggered-job.js';

const RULES = {
  parameters: is.function,
  match: is.rule('a regular expression', isRegExp),
  settle: is.integer(10, MAX_TIMER_DELAY),
};

/** Matches the names that editors, browsers and transfer programs give to unfinished files. */
const UNFINISHED = /^[.~]|(?:~|\.(?:part|partial|filepart|crdownload|tmp|swp))$/i;
const MAX_INTERVAL = 1_000;

interface FileState {
  /** The file's inode, size and modification time, which together show whether it has changed. */
  readonly fingerprint: string;
  /** The time of the next attempt to launch the job for the file. */
  dueAt: number;
  /**
   * Whether an execution was seen running on this version of the file. If that execution fails, a relaunch would only
   * repeat the failure.
   */
  wasRunning?: boolean;
}

/**
 * Launches the job for each file that arrives. The folder is polled, because network drives send no change
 * notifications, and notifications do not say when a file is complete.
 */
export function watchFolder(given: string, target: TriggeredJob, options: FolderTriggerOptions<unknown>): Trigger {
  checkValue('The folder of launchOnFile()', given, is.name);
  checkOptions('launchOnFile()', options, RULES);
  const { parameters = (file: ArrivedFile) => ({ file: file.path }), match = /(?:)/, settle = 5_000 } = options;
  const folder = path.resolve(given);
  const stopping = new AbortController();
  if (!statSync(folder, { throwIfNoEntry: false })?.isDirectory()) notFound(`folder ${quote(folder)}`);
  let states = new Map<string, FileState>();

  /** Resolves to whether the file needs no further attempt. */
  async function launch(file: ArrivedFile, state: FileState): Promise<boolean> {
    const noRestartStatuses: NoRestartStatuses = state.wasRunning ? ['stopped', 'failed'] : ['stopped'];
    const { outcome, id } = await target.launch(parameters(file), noRestartStatuses, stopping.signal);
    if (outcome === 'running' && id !== undefined) state.wasRunning ??= file.modified <= (await target.launchedAt(id));
    if (outcome === 'completed' && file.modified > (await target.launchedAt(id as string))) {
      const problem = `${quote(file.path)} has changed since the job ${quote(target.name)} completed it, and is left alone.`;
      target.log.warn(`${problem} Give each file its own name, or make 'modified' a parameter.`);
    }
    return outcome !== 'running';
  }

  async function scan(): Promise<void> {
    const names = (await readdir(folder)).filter((name) => !UNFINISHED.test(name) && name.search(match) >= 0);
    const present = new Map<string, FileState>();
    for (const name of names.sort()) {
      const file = path.join(folder, name);
      const found = await stat(file).catch(ignoreError('inspecting a file in a watched folder'));
      // An empty file has been created but not yet written.
      if (!found?.isFile() || found.size === 0 || stopping.signal.aborted) continue;
      const fingerprint = `${found.ino} ${found.size} ${found.mtimeMs}`;
      const last = states.get(name);
      const now = performance.now();
      const state: FileState = last?.fingerprint === fingerprint ? last : { fingerprint, dueAt: now + settle };
      present.set(name, state);
      if (now < state.dueAt) continue;
      const isDone = await launch({ path: file, size: found.size, modified: found.mtime }, state).catch(
        (error: unknown) => {
          if (stopping.signal.aborted) logIgnored('stopping a folder trigger', error);
          else
            target.log.error(
              `The job ${quote(target.name)} could not be launched for ${quote(file)}: ${reasonOf(error)}`,
              error,
            );
          return hasCode(error, 'VALIDATION_FAILED', 'INVALID_ARGUMENT');
        },
      );
      state.dueAt = isDone ? Infinity : performance.now() + settle;
    }
    states = present;
  }

  async function watch(): Promise<void> {
    let lastProblem: string | undefined;
    do {
      const problem = await scan().then(noop, reasonOf);
      if (problem && problem !== lastProblem)
        target.log.error(`The folder ${quote(folder)} cannot be read: ${problem}`);
      lastProblem = problem;
    } while (await sleep(Math.min(settle / 2, MAX_INTERVAL), stopping.signal));
  }

  const watching = watch();
  return {
    stop() {
      stopping.abort();
      return watching;
    },
  };
}
