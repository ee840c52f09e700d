import type { StandardSchemaV1 } from '@standard-schema/spec';
import { queue, type Destination } from '../index.js';
import { schemaRule } from '../message/destination.js';
import { isObject } from '../support/objects.js';
import { checkOptions, checkValue, is } from '../support/options.js';
import type { Flow } from './flow.js';

/** The options of `defineJob()`. */
export interface JobOptions<Input = unknown, Parameters = Input> {
  /** Any Standard Schema validator. Its output is stored, and identifies an instance. Default: any parameters. */
  readonly parameters?: StandardSchemaV1<Input, Parameters>;
  /** The names of parameters that do not identify an instance, so that a restart may change them. Default: none. */
  readonly nonIdentifying?: readonly (unknown extends Parameters ? string : keyof Parameters & string)[];
  /** Returns the job's steps. It is called for each execution and by workers, so it should only describe the work. */
  readonly steps: (parameters: Parameters) => Flow;
  /** The queue that carries remote chunks and partitions to the job's workers. Default: `jmskit.jobs.<name>`. */
  readonly workQueue?: string;
}

/** A job that is launched with an `Input`. */
export interface Job<Input = never> {
  readonly kind: 'job';
  readonly name: string;
  readonly workQueue: Destination;
  /** This member only carries the type of the input, and is never set. */
  readonly '~input'?: (input: Input) => void;
  /** @internal */
  readonly schema: StandardSchemaV1 | undefined;
  /** @internal */
  readonly nonIdentifying: readonly string[];
  /** @internal */
  readonly steps: (parameters: unknown) => Flow;
}

export const isJob = (value: unknown): value is Job => isObject(value) && value.kind === 'job';
export const jobRule = is.rule('a job, such as defineJob() returns', isJob);

/** A job's name becomes part of a queue name, so it is limited to what every broker accepts. */
const nameRule = is.rule(
  "up to 100 ASCII letters, digits, '.', '_' and '-'",
  (value) => typeof value === 'string' && /^[\w.-]{1,100}$/.test(value),
);

const namesRule = is.rule('an array of names', (value) => Array.isArray(value) && value.every(is.name.test));

/** Describes a job. `createJobs` runs it. */
export function defineJob<Input = unknown, Parameters = Input>(
  name: string,
  options: JobOptions<Input, Parameters>,
): Job<Input> {
  checkValue('The name of a job', name, nameRule);
  checkOptions('defineJob()', options, {
    parameters: schemaRule,
    nonIdentifying: namesRule,
    steps: is.function,
    workQueue: is.name,
  });
  checkValue("The option 'steps' of defineJob()", (options as Partial<typeof options> | undefined)?.steps, is.function);
  const { parameters: schema, nonIdentifying = [], steps, workQueue = `jmskit.jobs.${name}` } = options;
  return Object.freeze({
    kind: 'job',
    name,
    workQueue: queue(workQueue),
    schema,
    nonIdentifying: [...nonIdentifying],
    steps: steps as Job['steps'],
  });
}
