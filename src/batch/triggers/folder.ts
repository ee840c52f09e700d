import { statSync } from 'node:fs';
import { readdir, stat } from 'node:fs/promises';
import path from 'node:path';
import { sleep } from '../../support/abort.js';
import { hasCode, ignore, notFound, reasonOf } from '../../support/errors.js';
import { MAX_TIMER_DELAY, checkOptions, checkValue, is } from '../../support/options.js';
import { quote } from '../../support/text.js';
import type { ArrivedFile, FolderTriggerOptions, Trigger } from '../api.js';
import type { Spared } from '../launcher.js';
import type { Target } from './target.js';

const RULES = {
  parameters: is.function,
  match: is.rule('a regular expression', (value) => value instanceof RegExp),
  settle: is.integer(10, MAX_TIMER_DELAY),
};

/** What editors, browsers and transfer programs name their unfinished files. */
const UNFINISHED = /^[.~]|(?:~|\.(?:part|partial|filepart|crdownload|tmp|swp))$/i;
const MAX_INTERVAL = 1_000;

interface Sighting {
  readonly stamp: string;
  /** When it is next tried. */
  dueAt: number;
  /** Whether an execution has been seen at work on the file as it is, so that its failure would only repeat. */
  wasRunning?: boolean;
}

/** Polls, because notifications do not come from network drives, and do not say when a file is whole. */
export function watchFolder(given: string, target: Target, options: FolderTriggerOptions<unknown>): Trigger {
  checkValue('The folder of launchOnFile()', given, is.name);
  checkOptions('launchOnFile()', options, RULES);
  const { parameters = (file: ArrivedFile) => ({ file: file.path }), match = /(?:)/, settle = 5_000 } = options;
  const folder = path.resolve(given);
  const stopping = new AbortController();
  if (!statSync(folder, { throwIfNoEntry: false })?.isDirectory()) notFound(`folder ${quote(folder)}`);
  let sightings = new Map<string, Sighting>();

  /** Resolves to whether the file has been dealt with. */
  async function launch(file: ArrivedFile, sighting: Sighting): Promise<boolean> {
    const spared: Spared = sighting.wasRunning ? ['stopped', 'failed'] : ['stopped'];
    const { outcome, id } = await target.launch(parameters(file), spared, stopping.signal);
    if (outcome === 'running' && id !== undefined)
      sighting.wasRunning ??= file.modified <= (await target.launchedAt(id));
    if (outcome === 'completed' && file.modified > (await target.launchedAt(id as string))) {
      const problem = `${quote(file.path)} has changed since the job ${quote(target.name)} completed it, and is left alone.`;
      target.log.warn(`${problem} Give each file its own name, or make 'modified' a parameter.`);
    }
    return outcome !== 'running';
  }

  async function look(): Promise<void> {
    const names = (await readdir(folder)).filter((name) => !UNFINISHED.test(name) && name.search(match) >= 0);
    const present = new Map<string, Sighting>();
    for (const name of names.sort()) {
      const file = path.join(folder, name);
      const found = await stat(file).catch(ignore);
      // An empty one has been created, and not yet written.
      if (!found?.isFile() || found.size === 0 || stopping.signal.aborted) continue;
      const stamp = `${found.ino} ${found.size} ${found.mtimeMs}`;
      const last = sightings.get(name);
      const now = performance.now();
      const sighting: Sighting = last?.stamp === stamp ? last : { stamp, dueAt: now + settle };
      present.set(name, sighting);
      if (now < sighting.dueAt) continue;
      const isDone = await launch({ path: file, size: found.size, modified: found.mtime }, sighting).catch(
        (error: unknown) => {
          if (!stopping.signal.aborted)
            target.log.error(
              `The job ${quote(target.name)} could not be launched for ${quote(file)}: ${reasonOf(error)}`,
            );
          return hasCode(error, 'VALIDATION_FAILED', 'INVALID_ARGUMENT');
        },
      );
      sighting.dueAt = isDone ? Infinity : performance.now() + settle;
    }
    sightings = present;
  }

  async function watch(): Promise<void> {
    let lastProblem: string | undefined;
    do {
      const problem = await look().then(ignore, reasonOf);
      if (problem && problem !== lastProblem)
        target.log.error(`The folder ${quote(folder)} cannot be read: ${problem}`);
      lastProblem = problem;
    } while (await sleep(Math.min(settle / 2, MAX_INTERVAL), stopping.signal));
  }

  const watching = watch();
  return { stop: () => (stopping.abort(), watching) };
}
