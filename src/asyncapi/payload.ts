import type { StandardJSONSchemaV1 } from '@standard-schema/spec';
import { JmsError, type Destination } from '../index.js';
import { describeDestination } from '../message/destination.js';
import { reasonOf } from '../support/errors.js';
import { isRecord } from '../support/objects.js';

/** The values of these keywords are data, in which `$ref` has no meaning. */
const DATA_KEYWORDS = ['const', 'default', 'enum', 'examples'];
/** The keys under these keywords are names that the user chose, and not keywords. */
const NAME_TABLES = ['properties', 'patternProperties', 'definitions', '$defs', 'dependencies'];

/**
 * The JSON Schema of the payload that senders have to provide, for use at `pointer` in the document. Returns undefined
 * if the validator offers no JSON Schema.
 */
export function payloadSchema(destination: Destination, pointer: string): Record<string, unknown> | undefined {
  const { jsonSchema } = (destination.schema?.['~standard'] ?? {}) as Partial<StandardJSONSchemaV1.Props>;
  if (jsonSchema === undefined) return undefined;
  try {
    // With this option, Zod writes "anything" for a type that JSON Schema lacks.
    const { $schema, ...schema } = jsonSchema.input({ target: 'draft-07', libraryOptions: { unrepresentable: 'any' } });
    return rebased(schema, pointer, false) as Record<string, unknown>;
  } catch (cause) {
    const problem = `The schema of the ${describeDestination(destination)} has no form in JSON Schema: ${reasonOf(cause)}`;
    throw new JmsError('CONVERSION_FAILED', problem, { cause });
  }
}

/** Prefixes local references with `pointer`, because they are resolved from the root of the whole document. */
function rebased(node: unknown, pointer: string, isNameTable: boolean): unknown {
  if (Array.isArray(node)) return node.map((item) => rebased(item, pointer, false));
  if (!isRecord(node)) return node;
  const rebase = (key: string, value: unknown) => {
    if (isNameTable) return rebased(value, pointer, false);
    if (key === '$ref' && typeof value === 'string') return value.replace(/^#(?=\/|$)/, pointer);
    return DATA_KEYWORDS.includes(key) ? value : rebased(value, pointer, NAME_TABLES.includes(key));
  };
  return Object.fromEntries(Object.entries(node).map(([key, value]) => [key, rebase(key, value)]));
}
