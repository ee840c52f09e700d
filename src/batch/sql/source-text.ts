// A driver's value can lack part of what the database holds, such as the microseconds of a Date. sqlReader() therefore
// notes PostgreSQL's own text for each such value, and sqlWriter() writes that text as long as the value is unchanged.
import { isDate } from '../../support/built-ins.js';
import { isObject } from '../../support/objects.js';

export interface SourceText {
  readonly text: string;
  /** The OID of the type of the column that the value was read from. */
  readonly typeId: number;
}

interface Note extends SourceText {
  readonly snapshot: unknown;
}

const SUBMILLISECONDS = /\.\d{3}(\d+)/;

const ofObjects = new WeakMap<object, Note>();
/** A primitive has no identity, so its note goes with its row and its column's name. */
const ofRows = new WeakMap<object, Map<string, Note>>();

function snapshotOf(value: unknown): unknown {
  if (!isObject(value)) return value;
  if (isDate(value)) return value.getTime();
  return JSON.stringify(value, (_key, each: unknown) => (typeof each === 'bigint' ? String(each) : each));
}

const ifUnchanged = (note: Note | undefined, value: unknown) =>
  note !== undefined && Object.is(note.snapshot, snapshotOf(value)) ? note : undefined;

export function noteSourceText(value: object, { text, typeId }: SourceText): void {
  ofObjects.set(value, { text, typeId, snapshot: snapshotOf(value) });
  if (isDate(value) && SUBMILLISECONDS.test(text))
    Object.defineProperty(value, 'toJSON', { value: () => withMicroseconds(value.toISOString(), value) });
}

export function noteSourceTextIn(row: Record<string, unknown>, column: string, { text, typeId }: SourceText): void {
  const notes = ofRows.get(row) ?? new Map<string, Note>();
  ofRows.set(row, notes.set(column, { text, typeId, snapshot: snapshotOf(row[column]) }));
}

export const sourceTextOf = (value: unknown): SourceText | undefined =>
  isObject(value) ? ifUnchanged(ofObjects.get(value), value) : undefined;

export const sourceTextIn = (row: unknown, column: string, value: unknown): SourceText | undefined =>
  isObject(row) ? ifUnchanged(ofRows.get(row)?.get(column), value) : undefined;

/** Adds to a Date's ISO text the digits below a millisecond that it had in the database. */
export function withMicroseconds(iso: string, date: Date): string {
  const [, digits = ''] = SUBMILLISECONDS.exec(sourceTextOf(date)?.text ?? '') ?? [];
  return iso.replace('Z', `${digits}Z`);
}

/** JSON's `null`, or a JSON number that JavaScript would round. As primitives they would mean something else. */
export class JsonScalar {
  readonly #value: string | null;

  constructor(value: string | null) {
    this.#value = value;
  }

  toJSON(): string | null {
    return this.#value;
  }

  toString(): string {
    return String(this.#value);
  }
}
