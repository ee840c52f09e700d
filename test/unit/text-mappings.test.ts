// What the transports without typed properties share.
import fc from 'fast-check';
import { asFloat, asLong, compileSelector, mapMessage, streamMessage, textMessage } from 'jmskit';
import {
  flattenProperties,
  fromByteBody,
  decodeEnvelope,
  restoreProperties,
  encodeEnvelope,
  selectorOverText,
  toByteBody,
} from '../../src/transport/toolkit.js';
import { describe, expect, test } from 'vitest';
import { decodeName, decodeValue, encodeName, encodeValue } from '../../transports/hornetq-rest/header-names.js';
import { matchesPattern } from '../../transports/rabbitmq/routes.js';

const check = (...parts) => fc.assert(fc.property(...parts), { seed: 1, numRuns: 1_000 });
const text = fc.string({ unit: 'binary' });
const name = fc.oneof(fc.stringMatching(/^[a-zA-Z_$é-]{1,4}$/), fc.constant('__proto__'));
const value = fc.oneof(
  text,
  fc.double(),
  fc.integer(),
  fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n),
  fc.boolean(),
  fc.constant(null),
  fc.float().map(asFloat),
  fc.integer().map(asLong),
);
const throughEnvelope = (envelope) => decodeEnvelope(encodeEnvelope(envelope));

describe('the envelope', () => {
  test('brings back any properties with their types, whichever of them travel in it', () => {
    check(fc.array(fc.tuple(name, value)), (entries) => {
      const message = textMessage('x', { properties: Object.fromEntries(entries) });
      const { plain, ...sealed } = flattenProperties(message, (key) => key.length % 2 === 0);
      const { properties, types } = restoreProperties(plain, throughEnvelope(sealed));
      expect(new Map(Object.entries(properties))).toEqual(new Map(Object.entries(message.properties)));
      expect(types).toEqual(message.wireTypes?.properties);
    });
  });

  test('brings back any map and any stream from JSON', () => {
    check(fc.uniqueArray(fc.tuple(name, fc.oneof(value, fc.uint8Array())), { selector: ([key]) => key }), (entries) => {
      for (const message of [mapMessage(entries), streamMessage(entries.map(([, item]) => item))]) {
        const { bytes, contentType, ...sealed } = toByteBody(message);
        const { kind, entryTypes } = throughEnvelope(sealed);
        expect(fromByteBody(bytes, kind, entryTypes)).toEqual({
          body: message.body,
          types: message.wireTypes?.entries,
        });
      }
    });
  });

  test('leaves a value as text that another program has changed to another type', () => {
    const types = { a: 'int', b: 'boolean', c: 'byte', d: 'double', e: 'nonsense', f: 'long' };
    const plain = Object.entries({ a: '1.5', b: 'yes', c: '300', d: '', e: '1', f: '9223372036854775808' });
    expect(restoreProperties(plain, { types }).properties).toEqual(Object.fromEntries(plain));
  });

  test('as it is stored today opens whole', () => {
    const stored =
      '{"headers":{"timestamp":5,"expiration":6,"deliveryTime":7,"groupId":"g","groupSequence":1,"persistent":false,' +
      '"priority":9,"contentType":"a/b","replyTo":{"kind":"queue","name":"r","temporary":true}},"kind":"map",' +
      '"unlabelled":true,"types":{"n":"long"},"properties":{"n":"5"},"entryTypes":{"k":"bytes"},"origin":"o"}';
    expect(decodeEnvelope(stored)).toEqual(JSON.parse(stored));
  });
});

describe('a selector that is translated for text', () => {
  const dialect = {
    broker: 'B',
    convertsStrings: true,
    fieldsOf: (field) => [{ name: `own_${field}` }, { name: field }],
  };
  const number = fc.constantFrom('a', 'b');
  const word = fc.constantFrom('s', 't');
  const literal = fc.constantFrom('1', '2', '-1', '+2', '1.5', '0x2');
  const join = (...parts) =>
    fc.tuple(...parts.map((part) => (typeof part === 'string' ? fc.constant(part) : part))).map((all) => all.join(' '));
  const operator = fc.constantFrom('=', '<>', '<', '<=', '>', '>=');
  const not = fc.constantFrom('', 'NOT');
  const { selector } = fc.letrec((tie) => ({
    selector: fc.oneof(
      { depthSize: 'small' },
      fc.oneof(
        join(number, operator, literal),
        join(literal, operator, number),
        join(number, 'BETWEEN', literal, 'AND', literal),
        // The translation of NOT BETWEEN is exact only for numbers, and `b` is always one.
        join('b NOT BETWEEN', literal, 'AND', literal),
        join(word, not, fc.constantFrom("IN ('x', 'AND')", "LIKE 'x%' ESCAPE '!'")),
        join(word, 'IS', not, 'NULL'),
        fc.constantFrom('yes', 'yes = FALSE', "'x' <> s", 'JMSPriority + 1 > 4'),
      ),
      join('NOT', tie('selector')),
      join('(', tie('selector'), ')'),
      join(tie('selector'), fc.constantFrom('AND', 'OR'), tie('selector')),
    ),
  }));
  const properties = fc.record(
    {
      a: fc.constantFrom(-1, 1, 1.5, 2, NaN, 'x', true),
      b: fc.constantFrom(1, 2),
      s: fc.constantFrom('x', 'y', 1, false),
      t: fc.constant('AND'),
      yes: fc.boolean(),
    },
    { requiredKeys: [] },
  );

  test('means the same, in whichever field the values are', () => {
    check(selector, properties, fc.constantFrom('', 'own_'), (source, given, prefix) => {
      const stored = Object.fromEntries(Object.entries(given).map(([key, item]) => [prefix + key, item]));
      const translated = compileSelector(selectorOverText(source, dialect));
      expect(translated(textMessage('x', { properties: stored }))).toBe(
        compileSelector(source)(textMessage('x', { properties: given })),
      );
    });
  });

  test.each([
    ['a <> TRUE', [false]],
    ['a <> FALSE', [true]],
  ])('without conversion of strings, %s matches no value of another type', (source, expected) => {
    const translated = compileSelector(
      selectorOverText(source, { ...dialect, convertsStrings: false, lacksUnknown: true }),
    );
    const isMatch = (a) => translated(textMessage('x', { properties: { a } }));
    expect([1, 'x', true, false].filter(isMatch)).toEqual(expected);
  });

  test('with guards against NULL, means the same under any nesting of NOT', () => {
    const { nested } = fc.letrec((tie) => ({
      nested: fc.oneof(
        { depthSize: 'medium' },
        fc.constantFrom("s <> 'x'", "t = 'AND'", "s NOT IN ('y')", 't IS NOT NULL', 'b <> 1', 'yes'),
        join('NOT', tie('nested')),
        join('(', tie('nested'), ')'),
        join(tie('nested'), fc.constantFrom('AND', 'OR'), tie('nested')),
      ),
    }));
    check(nested, properties, (source, given) => {
      const message = textMessage('x', { properties: given });
      const translated = compileSelector(
        selectorOverText(source, { ...dialect, convertsStrings: false, lacksUnknown: true }),
      );
      expect(translated(message)).toBe(compileSelector(source)(message));
    });
  });

  test.each(['a + 1 > 2', 'a = b', '-a < 0', '(a > 1 AND b > 1) = TRUE', 'a BETWEEN b AND 5'])(
    'refuses %s',
    (source) => {
      expect(() => selectorOverText(source, dialect)).toThrow(expect.objectContaining({ code: 'UNSUPPORTED_FEATURE' }));
    },
  );
});

test('any name and any value fit an HTTP header, and come back', () => {
  check(text, (given) => {
    expect([encodeName(given), encodeValue(given)]).toEqual([
      expect.stringMatching(/^[a-z\d_-]*$/),
      expect.stringMatching(/^(?! )[ -~]+(?<! )$/),
    ]);
    expect([decodeName(encodeName(given)), decodeValue(encodeValue(given))]).toEqual([given, given]);
  });
});

test.each([
  ['a.*', ['a.b', 'a.'], ['a', 'a.b.c']],
  ['a.#', ['a', 'a.b.c'], ['b', 'ab']],
  ['#.a.#.b', ['a.b', 'x.a.a.y.b'], ['a.b.c', 'b']],
  ['#', ['', 'a.b'], []],
])('the pattern %s matches as a topic exchange does', (pattern, matching, others) => {
  expect([...matching, ...others].filter((key) => matchesPattern(pattern, key))).toEqual(matching);
});

test('an envelope is the same JSON, and opens the same, with a timestamp alone or with more', () => {
  const headers = fc.record({ timestamp: fc.maxSafeNat(), expiration: fc.maxSafeNat() }, { requiredKeys: [] });
  check(fc.record({ headers, origin: fc.option(fc.string(), { nil: undefined, freq: 2 }) }), (envelope) => {
    expect(encodeEnvelope(envelope)).toBe(JSON.stringify(envelope));
    expect(throughEnvelope(envelope)).toEqual(envelope);
  });
});
