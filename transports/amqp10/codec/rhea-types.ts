// The types of rhea's reader and writer of AMQP values. Neither is part of rhea's public API, so the version of rhea is
// pinned.
import rhea from 'rhea';

/** An AMQP value with its encoding. A long or ulong that was read is a bigint, and a map is a list of keys and values. */
export interface Typed {
  readonly type: { readonly typecode: number };
  readonly value: unknown;
  descriptor?: Typed | undefined;
}

export interface TypeDescription {
  readonly typecode: number;
  /** The width in bytes of the value, or of its length prefix. */
  readonly width: number;
  readonly encoding?: BufferEncoding;
  readonly create: (value?: unknown) => Typed;
}

interface RheaReader {
  position: number;
  read(): Typed;
  read_value(type: TypeDescription): Typed;
  read_fixed_width(type: TypeDescription): unknown;
  read_variable_width(type: TypeDescription): unknown;
  read_uint(width: number): number;
  read_size_count(width: number): { count: number };
}

interface RheaWriter {
  readonly buffer: Buffer;
  position: number;
  ensure(length: number): void;
  write(value: object): void;
  write_uint(value: number, width: number): void;
  write_bytes(bytes: Buffer): void;
  write_variable_width(type: TypeDescription, value: string | Uint8Array): void;
  toBuffer(): Buffer;
}

export const types = rhea.types as unknown as {
  readonly by_code: Readonly<Record<number, TypeDescription>>;
  readonly Reader: new (buffer: Buffer) => RheaReader;
  readonly Writer: new (buffer: Buffer) => RheaWriter;
};

/** Creates a value in the encoding that has this type code. */
export const typed = (typecode: number, value?: unknown): Typed =>
  (types.by_code[typecode] as TypeDescription).create(value);
