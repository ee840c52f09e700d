/** The OIDs of PostgreSQL's built-in types, which are the same in every database. */
export const TYPE_ID = {
  bool: 16,
  bytea: 17,
  name: 19,
  int8: 20,
  int2: 21,
  int4: 23,
  text: 25,
  json: 114,
  point: 600,
  float4: 700,
  float8: 701,
  circle: 718,
  circleArray: 719,
  byteaArray: 1001,
  pointArray: 1017,
  bpchar: 1042,
  varchar: 1043,
  date: 1082,
  timestamp: 1114,
  timestampArray: 1115,
  dateArray: 1182,
  timestamptz: 1184,
  timestamptzArray: 1185,
  interval: 1186,
  intervalArray: 1187,
  numericArray: 1231,
  numeric: 1700,
  uuid: 2950,
  jsonb: 3802,
} as const;

/** Returns a test for whether an OID is that of one of these types. */
export function isOneOf(...names: readonly (keyof typeof TYPE_ID)[]): (typeId: number) => boolean {
  const typeIds = new Set<number>(names.map((name) => TYPE_ID[name]));
  return (typeId) => typeIds.has(typeId);
}

export const isJson = isOneOf('json', 'jsonb');

/** A column of a result, as pg and PGlite describe it. For a domain, they give the base type. */
export interface Field {
  readonly name: string;
  readonly dataTypeID: number;
}

export interface ResultWithFields {
  readonly rows: readonly unknown[];
  readonly fields?: readonly Field[];
}
