import type { StandardSchemaV1 } from '@standard-schema/spec';
import type { ValidationError } from 'class-validator';
import { defined, isRecord } from '../support/objects.js';
import { checkOptions, checkValue, is, type Rules } from '../support/options.js';
import { classTransformer, classValidator } from './peers.js';

/** The options of `dtoSchema()`. They mean what they mean to Nest's `ValidationPipe`. */
export interface DtoSchemaOptions {
  /** Removes the properties that have no validation decorator. Default false. */
  readonly whitelist?: boolean;
  /** With `whitelist`, refuses a payload that has such properties. Default false. */
  readonly forbidNonWhitelisted?: boolean;
  /** The validation groups to apply. Default: every constraint. */
  readonly groups?: readonly string[];
}

const RULES: Rules<DtoSchemaOptions> = {
  whitelist: is.boolean,
  forbidNonWhitelisted: is.boolean,
  groups: is.rule('an array of strings', (value) => Array.isArray(value) && value.every(is.string.test)),
};

/** Makes a class with class-validator's decorators the schema of a destination. Handlers get instances of the class. */
export function dtoSchema<Dto extends object>(
  type: new (...parameters: never[]) => Dto,
  options: DtoSchemaOptions = {},
): StandardSchemaV1<Dto, Dto> {
  checkValue('The first argument of dtoSchema()', type, is.rule('a class', is.function.test));
  checkOptions('dtoSchema()', options, RULES);
  const { validate } = classValidator();
  const { plainToInstance } = classTransformer();
  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-assertion -- class-transformer passes no arguments, and its types need this.
  const dtoClass = type as new () => Dto;
  // A class without any constraint accepts every object, as it does in Nest's ValidationPipe.
  const settings = defined({ ...options, groups: options.groups?.slice(), forbidUnknownValues: false });
  return {
    '~standard': {
      version: 1,
      vendor: 'class-validator',
      async validate(payload) {
        if (!isRecord(payload)) return { issues: [{ message: 'Expected an object' }] };
        const value = plainToInstance(dtoClass, payload);
        const issues = issuesOf(await validate(value, settings), []);
        return issues.length > 0 ? { issues } : { value };
      },
    },
  };
}

function issuesOf(errors: readonly ValidationError[], parents: readonly string[]): StandardSchemaV1.Issue[] {
  return errors.flatMap(({ property, constraints = {}, children = [] }) => {
    const path = [...parents, property];
    return [...Object.values(constraints).map((message) => ({ message, path })), ...issuesOf(children, path)];
  });
}
