// What a job is launched with: its parameters, and the options of the launch.
import { validate } from '../conversion/schema.js';
import { invalidArgument } from '../support/errors.js';
import { getOwn, isRecord } from '../support/objects.js';
import { is } from '../support/options.js';
import { didYouMean } from '../support/suggestions.js';
import { quote } from '../support/text.js';
import type { Job } from './job.js';
import { chunkSizeRule } from './steps/run.js';
import { fromStored, toStored } from './stored-json.js';

const MAX_PARAMETERS_LENGTH = 1024 * 1024;

export const chunkSizesRule = is.rule(
  `an object that has for a step's name ${chunkSizeRule.expected}`,
  (value) => isRecord(value) && Object.values(value).every(chunkSizeRule.test),
);

/** Validates parameters, and returns them as they are stored. */
export async function storedParameters(job: Job, input: unknown = {}): Promise<string> {
  const subject = () => `What the job ${quote(job.name)} was launched with`;
  const stored = toStored(job.schema ? await validate(job.schema, input, subject) : input, subject());
  if (stored.length > MAX_PARAMETERS_LENGTH) throw invalidArgument(`${subject()} is longer than 1 MiB as JSON.`);
  return stored;
}

/** The stored form of the parameters that identify an instance. */
export function identityOf({ nonIdentifying }: Job, stored: string): string {
  const parameters = nonIdentifying.length === 0 ? undefined : fromStored(stored);
  if (!isRecord(parameters)) return stored;
  const identifying = Object.entries(parameters).filter(([name]) => !nonIdentifying.includes(name));
  return toStored(Object.fromEntries(identifying), 'The parameters');
}

export function checkStepNames(chunkSizes: Readonly<Record<string, number>>, steps: readonly string[]): void {
  const unknown = Object.keys(chunkSizes).find((name) => !steps.includes(name));
  if (unknown === undefined) return;
  throw invalidArgument(
    `'chunkSizes' names ${quote(unknown)}, which is no step of the job.${didYouMean(unknown, steps)}`,
  );
}

/** The size that a launch has given to a step, from the execution's stored `chunkSizes`. */
export const chunkSizeOf = (stored: string, step: string): number | undefined =>
  getOwn(JSON.parse(stored) as Record<string, number>, step);
