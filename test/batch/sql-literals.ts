// Generated literals of each built-in PostgreSQL type that a table can hold.
import fc from 'fast-check';

const oneOf = (...items) => fc.oneof(...items.map((item) => (typeof item === 'string' ? fc.constant(item) : item)));
const digits = (maxLength) => fc.string({ unit: fc.constantFrom(...'0123456789'), minLength: 1, maxLength });
const joined = (...parts) => fc.tuple(...parts.map((part) => oneOf(part))).map((texts) => texts.join(''));
const between = (min, max) => fc.integer({ min, max }).map(String);

const text = oneOf('', 'NULL', fc.string({ unit: fc.constantFrom(...'a ,{}"\\\'\né🦆'), maxLength: 6 }));
const decimal = joined(oneOf('', '-'), digits(25), '.', digits(25));
const double = oneOf('-0', 'NaN', '-Infinity', fc.double({ noNaN: true }).map(String));
const small = fc.double({ min: -1e6, max: 1e6, noNaN: true }).map((number) => number.toFixed(9));
const point = joined('(', small, ',', small, ')');
const time = joined(between(0, 23), ':', between(0, 59), ':', between(0, 59), '.', digits(6));
const day = joined(oneOf('0001', '0044', '1800', '1969', '2026'), '-', between(1, 12), '-', between(1, 28));
const era = oneOf('', '', ' BC');
const timestamp = oneOf('infinity', '-infinity', '280000-01-01 00:00', joined(day, ' ', time, era));
const hex = (length) =>
  fc.uint8Array({ minLength: length, maxLength: length }).map((bytes) => Buffer.from(bytes).toString('hex'));
const json = oneOf(
  ...['null', '1.50', '12345678901234567890', '1e400', '"\\u00e9"', '{"a": 1,  "a": 2}', '[0.10, {"$b": null}]'],
  fc.jsonValue({ maxDepth: 2 }).map((value) => JSON.stringify(value)),
);

export const LITERALS = {
  boolean: oneOf('true', 'false'),
  smallint: between(-32_768, 32_767),
  integer: fc.integer().map(String),
  bigint: fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n }).map(String),
  numeric: oneOf(decimal, '1.50', 'NaN'),
  'numeric(8,2)': joined(digits(5), '.', digits(2)),
  real: oneOf('-0', 'NaN', 'Infinity', fc.float({ noNaN: true }).map(String)),
  'double precision': double,
  money: joined(oneOf('', '-'), digits(16), '.', digits(2)),
  text,
  'varchar(12)': text,
  'char(12)': text,
  '"char"': oneOf('a', '', '\\'),
  name: text,
  bytea: joined('\\x', oneOf('', hex(5))),
  'bit(3)': oneOf('010', '111'),
  varbit: oneOf('', '0010'),
  date: oneOf('infinity', joined(day, era)),
  time: oneOf('24:00', time),
  timetz: joined(time, oneOf('+05:30', '-08')),
  timestamp,
  timestamptz: oneOf(timestamp, joined(day, ' ', time, '+05:30')),
  interval: oneOf(
    ...['0', '30 days', '1 mon -1 day', '-00:00:00.000001', '2562047788:00:54.775807'],
    joined(between(-99, 99), ' mons ', between(-99, 99), ' days ', oneOf('+', '-'), time),
  ),
  uuid: hex(16),
  json,
  jsonb: json,
  jsonpath: oneOf('$.a[*] ? (@ > 1.50)', '$."b c"'),
  xml: oneOf('<a b="c">&amp;</a>', 'text'),
  inet: oneOf('192.0.2.1', '192.0.2.1/24', '2001:db8::1'),
  cidr: oneOf('192.0.2.0/24', '2001:db8::/32'),
  macaddr: hex(6),
  macaddr8: hex(8),
  point: oneOf(point, '(NaN,Infinity)', '(1e-300,-0)'),
  line: joined('{1,', small, ',', small, '}'),
  lseg: joined('[', point, ',', point, ']'),
  box: joined(point, ',', point),
  path: oneOf(joined('[', point, ',', point, ']'), joined('(', point, ',', point, ')')),
  polygon: joined('(', point, ',', point, ',', point, ')'),
  circle: joined('<', point, ',', digits(5), '.1>'),
  tsvector: oneOf("a:1A 'b c':2", ''),
  tsquery: oneOf('a & !b', "'b c' <-> d:*"),
  int4range: oneOf('empty', '[1,5)', '(,3]'),
  int8range: oneOf('[9007199254740993,)'),
  numrange: joined('(', decimal, ',)'),
  daterange: joined('[', day, ',infinity]'),
  tsrange: joined('["', day, ' ', time, '",)'),
  tstzrange: joined('["', day, ' ', time, '",)'),
  int4multirange: oneOf('{}', '{[1,2),[5,9)}'),
  int8multirange: oneOf('{[9007199254740993,)}'),
  nummultirange: joined('{(', decimal, ',)}'),
  datemultirange: joined('{[', day, ',)}'),
  tsmultirange: joined('{["', day, ' ', time, '",)}'),
  tstzmultirange: joined('{["', day, ' ', time, '",)}'),
  oid: between(0, 2 ** 31 - 1),
  regclass: oneOf('pg_class'),
  regtype: oneOf('integer[]'),
  tid: oneOf('(1,2)'),
  xid: oneOf('4294967295'),
  xid8: oneOf('9007199254740993'),
  pg_lsn: oneOf('16/B374D848'),
  pg_snapshot: oneOf('10:20:10,14'),
};
