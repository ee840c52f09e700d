import type { StandardSchemaV1 } from '@standard-schema/spec';
import { TEXT_TYPE, essenceOf, isJsonType } from '../message/media-type.js';
import type { Message } from '../message/message.js';
import { isBytes, isMap } from '../support/built-ins.js';
import { ValidationError, reasonOf } from '../support/errors.js';
import { printable, truncate } from '../support/text.js';
import { defaultConverter } from './default-converter.js';
import { fromJson } from './json.js';

const ISSUES_SHOWN = 5;

/** `subject` begins the error's text, as in "The payload for queue 'orders'". */
export async function validate(schema: StandardSchemaV1, value: unknown, subject: () => string): Promise<unknown> {
  const result = await schema['~standard'].validate(value);
  if (result.issues) throw validationError(subject(), result.issues);
  return result.value;
}

/**
 * The default conversion for a destination with a schema. Java senders seldom set a content type, so a body without a
 * JSON content type is validated both parsed as JSON (a map as an object) and unchanged.
 */
export async function readWithSchema(
  schema: StandardSchemaV1,
  message: Message,
  subject: () => string,
): Promise<unknown> {
  const { body } = message;
  const plain = defaultConverter.fromMessage(message);
  const isUnambiguous =
    body.kind !== 'map' && (body.kind === 'stream' || body.kind === 'empty' || isJsonType(message.contentType));
  if (isUnambiguous) return validate(schema, plain, subject);

  const asPlain = async () => {
    const result = await schema['~standard'].validate(plain);
    return !result.issues && (await mistakesForObject(schema, plain, result.value)) ? NOT_AN_OBJECT : result;
  };
  let parsed: unknown;
  try {
    parsed = body.kind === 'map' ? Object.fromEntries(body.value) : fromJson(message);
  } catch (notJson) {
    const result = await asPlain();
    if (result.issues) throw validationError(subject(), result.issues, ` ${reasonOf(notJson)}`);
    return result.value;
  }
  const asParsed = async () => schema['~standard'].validate(parsed);

  // Text that was sent as a string stays a string, including any quotes, if the schema accepts it.
  const plainFirst =
    body.kind === 'text' && (typeof parsed === 'string' || essenceOf(message.contentType) === TEXT_TYPE);
  const first = await (plainFirst ? asPlain() : asParsed());
  if (!first.issues) return first.value;
  const second = await (plainFirst ? asParsed() : asPlain());
  if (!second.issues) return second.value;
  throw validationError(subject(), plainFirst && typeof parsed === 'object' ? second.issues : first.issues);
}

const NOT_AN_OBJECT: StandardSchemaV1.FailureResult = { issues: [{ message: 'Expected an object' }] };

/**
 * Detects a false match: a schema whose fields are all optional accepts any bytes or Map as an object without those
 * fields, and drops the content.
 */
async function mistakesForObject(schema: StandardSchemaV1, input: unknown, output: unknown): Promise<boolean> {
  if (typeof input === 'string' || isBytes(output) || isMap(output)) return false;
  return !(await schema['~standard'].validate({})).issues;
}

function validationError(subject: string, found: readonly StandardSchemaV1.Issue[], note = ''): ValidationError {
  const issues = found.map(({ message, path = [] }) => ({
    message,
    path: Array.from(path, (step) => (typeof step === 'object' ? step.key : step)),
  }));
  const shown = issues
    .slice(0, ISSUES_SHOWN)
    .map(({ message, path }) => truncate(path.length > 0 ? `${path.map(String).join('.')}: ${message}` : message, 200));
  if (issues.length > ISSUES_SHOWN) shown.push(`and ${issues.length - ISSUES_SHOWN} more`);
  return new ValidationError(`${subject} does not match its schema: ${printable(shown.join('; '))}.${note}`, issues);
}
