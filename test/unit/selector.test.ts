import { existsSync, readFileSync } from 'node:fs';
import path from 'node:path';
import fc from 'fast-check';
import {
  InvalidSelectorError,
  asByte,
  asDouble,
  asFloat,
  asInt,
  asLong,
  asShort,
  compileSelector,
  emptyMessage,
} from 'jmskit';
import { rewriteSelector } from '../../src/transport/toolkit.js';
import { describe, expect, test } from 'vitest';
import { range, thrownBy } from '../support/async.js';

const SEED = 20_261;
const matches = (selector, properties, headers) => compileSelector(selector)(emptyMessage({ properties, ...headers }));

/** True, false, or null for unknown. */
const truthOf = (selector, properties) =>
  matches(selector, properties) || (matches(`NOT (${selector})`, properties) ? false : null);

// Cases from the test suites of Apache ActiveMQ and Artemis. They are not ours, so they are not in the repository.
const apacheCases =
  process.env.JMSKIT_SELECTOR_CASES ?? path.resolve(import.meta.dirname, '../../../shared/data/selector-cases.json');

describe.runIf(existsSync(apacheCases))("Apache's selector cases", () => {
  const TYPES = { byte: asByte, short: asShort, int: asInt, long: asLong, float: asFloat, double: asDouble };
  const cases = existsSync(apacheCases) ? JSON.parse(readFileSync(apacheCases, 'utf8')) : [];

  test.each(cases)('$selector is $expect', ({ selector, headers = {}, properties = {}, expect: expected }) => {
    if (expected === 'invalid') return expect(() => compileSelector(selector)).toThrow(InvalidSelectorError);
    const values = Object.entries(properties).map(([name, { type, value }]) => [name, TYPES[type]?.(value) ?? value]);
    expect(
      matches(selector, Object.fromEntries(values), { type: headers.JMSType, messageId: headers.JMSMessageID }),
    ).toBe(expected);
  });
});

describe('literals', () => {
  test.each([
    '0x1F = 31',
    '0X1fL = 31',
    '017 = 15',
    '0_17 = 15',
    '0b101 = 5',
    '1_000__000 = 1000000',
    '5l = 5',
    '00 = 0',
    '0xFFFFFFFFFFFFFFFF = -1',
    '0x1E+1 = 31',
    '9223372036854775807 > 9223372036854775806',
    '-9223372036854775808 < -9223372036854775807',
    '1e3 = 1000',
    '1.e1 = 10',
    '.5 = 0.5',
    '09.5 = 9.5',
    '1d / 2 = .5',
    '1f / 2 = .5F',
    '1_0.0_1e0_1 = 100.1',
    '0x1.8p1 = 3',
    '0x.8p0f = .5',
    '0x1p-1074 = 4.9e-324',
    "'it''s' <> 'its'",
    'tRuE',
    'TRUE <> false',
  ])('%s', (selector) => {
    expect(matches(selector)).toBe(true);
    expect(matches(rewriteSelector(selector))).toBe(true);
  });

  test.each([
    '08',
    '0x',
    '0b2',
    '1_',
    '1_.0',
    '0x_1',
    '1e',
    '1.5L',
    '12abc',
    '1..2',
    '0x1.8',
    '9223372036854775808',
    '0x10000000000000000',
    '1e999',
    '1e-999',
    '1e39f',
  ])('%s is refused', (literal) =>
    expect(thrownBy(() => compileSelector(`a = ${literal}`))).toMatchObject({ code: 'INVALID_SELECTOR', position: 4 }),
  );
});

describe('evaluation', () => {
  const properties = {
    n: 7,
    d: asDouble(7),
    f: asFloat(0.1),
    s: '7',
    yes: true,
    big: 2n ** 53n + 1n,
    nan: NaN,
    $é_1: 1,
  };

  test.each([
    ['n / 2 = 3', true],
    ['-n / 2 = -3', true],
    ['d / 2 = 3.5', true],
    ['n / 0 = 1', null],
    ['d / 0 > 1e308', true],
    ['2 + 3 * 4 - 6 / 2 = 11', true],
    ['10 - 3 - 2 = 5', true],
    ['- - n = 7', true],
    ['9223372036854775807 + 1 < 0', true],
    ['big = 9007199254740993', true],
    ['big = 9007199254740992', false],
    ['f = 0.1', false],
    ['f = 0.1f', true],
    ['nan = nan', false],
    ['nan <> nan', true],
    ['s = 7', false],
    ['s <> 7', false],
    ['s > n', false],
    ['s + 1 = 8', null],
    ["n LIKE '7'", false],
    ["n IN ('7')", false],
    ['s', null],
    ['yes = n > 5', true],
    ['n BETWEEN 7 AND 7', true],
    ['n NOT BETWEEN 8 AND absent', true],
    ['n BETWEEN 1 AND absent', null],
    ['absent OR yes', true],
    ['absent AND NOT yes', false],
    ['absent AND yes', null],
    ['NOT n = 1 AND yes OR FALSE', true],
    ['N = 7', null],
    ['$é_1 = 1', true],
    ['constructor IS NULL AND __proto__ IS NULL', true],
    ['n\t=\r\n\f7', true],
  ])('%s is %s', (selector, expected) => expect(truthOf(selector, properties)).toBe(expected));

  test('headers have their JMS names', () => {
    const headers = {
      messageId: 'ID:1',
      correlationId: 'c',
      type: 't',
      priority: 9,
      persistent: false,
      timestamp: 5,
      expiration: 6,
      groupId: 'g',
      groupSequence: 2,
    };
    const all =
      "JMSMessageID = 'ID:1' AND JMSCorrelationID = 'c' AND JMSType = 't' AND JMSPriority = 9 AND JMSDeliveryMode = 'NON_PERSISTENT' AND JMSTimestamp = 5 AND JMSExpiration = 6 AND JMSXGroupID = 'g' AND JMSXGroupSeq = 2 AND JMSXDeliveryCount = 1";
    expect(matches(all, {}, headers)).toBe(true);
    expect(matches("JMSType IS NULL AND JMSPriority = 4 AND JMSDeliveryMode = 'PERSISTENT'")).toBe(true);
  });

  test('a blank selector matches everything', () => expect(matches(' \n')).toBe(true));
});

// Section 3.8.1.1 of the JMS specification: a comparison with NULL is unknown, and one of unlike types is false.
describe('types', () => {
  // Every number is 7, so that the types alone decide each result.
  const VALUES = {
    byte: asByte(7),
    short: asShort(7),
    int: asInt(7),
    long: asLong(7),
    float: asFloat(7),
    double: asDouble(7),
    string: '7',
    boolean: true,
    null: null,
    absent: undefined,
  };
  const TYPES = Object.keys(VALUES);
  const PAIRS = TYPES.flatMap((left) => TYPES.map((right) => [left, right]));
  const isNull = (type) => type === 'null' || type === 'absent';
  const isNumber = (type) => !isNull(type) && type !== 'string' && type !== 'boolean';
  const ON_EQUAL_VALUES = { '=': true, '<>': false, '<': false, '<=': true, '>': false, '>=': true };

  /** Checks a condition alone and with NOT (...) around it, which only leaves unknown unchanged. */
  function expectTruth(selector, properties, expected) {
    const results = [selector, `NOT (${selector})`, `NOT (NOT (${selector}))`].map((each) => matches(each, properties));
    expect(results, selector).toEqual([expected === true, expected === false, expected === true]);
  }

  test.each(PAIRS)('%s compared with %s', (left, right) => {
    for (const [operator, onEqualValues] of Object.entries(ON_EQUAL_VALUES)) {
      const isComparable = (isNumber(left) && isNumber(right)) || (left === right && ['=', '<>'].includes(operator));
      const expected = isNull(left) || isNull(right) ? null : isComparable && onEqualValues;
      expectTruth(`a ${operator} b`, { a: VALUES[left], b: VALUES[right] }, expected);
    }
  });

  test.each(PAIRS)('arithmetic on %s and %s', (left, right) => {
    const properties = { a: VALUES[left], b: VALUES[right] };
    const expected = isNumber(left) && isNumber(right) ? true : null;
    for (const [operator, result] of Object.entries({ '+': 14, '-': 0, '*': 49, '/': 1 })) {
      const term = `a ${operator} b`;
      expectTruth(`${term} = ${result}`, properties, expected);
      expectTruth(`${term} <> 100`, properties, expected);
      expectTruth(`${term} = ${term}`, properties, expected);
      expectTruth(`-(${term}) * 2 < 1`, properties, expected);
      expectTruth(`${term} NOT BETWEEN 100 AND 200`, properties, expected);
      expectTruth(`${term} + absent = 0`, properties, null);
      expectTruth(`${term} = absent`, properties, null);
    }
  });

  test.each(PAIRS)('BETWEEN on %s with a bound of %s follows its equivalences', (left, right) => {
    for (const c of [...Object.values(VALUES), 1, 9]) {
      const properties = { a: VALUES[left], b: VALUES[right], c };
      expectTruth('a BETWEEN b AND c', properties, truthOf('a >= b AND a <= c', properties));
      expectTruth('a BETWEEN c AND b', properties, truthOf('a >= c AND a <= b', properties));
      expectTruth('a NOT BETWEEN b AND c', properties, truthOf('a < b OR a > c', properties));
      expectTruth('a NOT BETWEEN c AND b', properties, truthOf('a < c OR a > b', properties));
    }
  });

  // Each row has the one kind of value that the selector can test, and its result for that kind.
  describe.each([
    ['a BETWEEN 1 AND 9', 'number', true],
    ['a NOT BETWEEN 1 AND 5', 'number', true],
    ['a NOT BETWEEN 1 AND 9', 'number', false],
    ['a <> 1', 'number', true],
    ["a <> 'x'", 'string', true],
    ["a IN ('7', 'true')", 'string', true],
    ["a IN ('x')", 'string', false],
    ["a NOT IN ('x')", 'string', true],
    ["a NOT IN ('7', 'true')", 'string', false],
    ["a LIKE '%'", 'string', true],
    ["a LIKE 'x'", 'string', false],
    ["a NOT LIKE 'x'", 'string', true],
    ["a NOT LIKE '%'", 'string', false],
    ['a = TRUE', 'boolean', true],
    ['a <> FALSE', 'boolean', true],
  ])('%s', (selector, kind, result) => {
    test.each(TYPES)('on %s', (type) => {
      const isLikeType = kind === 'number' ? isNumber(type) : type === kind;
      expectTruth(selector, { a: VALUES[type] }, isNull(type) ? null : isLikeType && result);
    });
  });

  // Arithmetic, and a property that stands alone as a condition, are no comparisons.
  test.each(TYPES)('a sign and a bare condition are unknown on %s, unless it is their type', (type) => {
    const properties = { a: VALUES[type] };
    for (const selector of ['-a = -7', '+a <> 1']) expectTruth(selector, properties, isNumber(type) ? true : null);
    for (const selector of ['a', 'a AND TRUE', 'FALSE OR a'])
      expectTruth(selector, properties, type === 'boolean' ? true : null);
  });

  test.each(TYPES)('IN on %s is equivalent to a disjunction', (type) => {
    const properties = { a: VALUES[type] };
    expectTruth("a IN ('7', 'x')", properties, truthOf("a = '7' OR a = 'x'", properties));
  });

  // The specification gives this equivalence for an identifier that "has a String or NULL value".
  test.each(['x', '7', null, undefined])('NOT IN on %s is equivalent to a negated disjunction', (a) => {
    expectTruth("a NOT IN ('7', 'y')", { a }, truthOf("NOT (a = '7' OR a = 'y')", { a }));
  });
});

describe('errors give the position', () => {
  test.each([
    ["a = 'open", 4, 'closing quote'],
    ['a == 1', 3, "found '='"],
    ['a != 1', 2, '<>'],
    ['a = "x"', 4, 'single quotes'],
    ['a = 1 AND', 9, 'the end'],
    ['(a = 1', 6, "')'"],
    ['a = NULL', 4, 'IS NULL'],
    ['a % 2 = 0', 2, "'%'"],
    ['a IN (1)', 6, 'a string'],
    ['a IN ()', 6, 'a string'],
    ['a NOT = 1', 6, 'BETWEEN'],
    ['a < 1 < 2', 6, 'the end'],
    ["a LIKE 'x' ESCAPE 'ab'", 18, 'one character'],
    ["a LIKE 'x!' ESCAPE '!'", 7, 'ends with'],
    ['a + 1', 0, 'a condition'],
    ["a > 'x'", 4, 'a number'],
    ['a < TRUE', 4, 'a number'],
    ["1 = 'x'", 4, 'a number'],
    ["'x' + 1 = 2", 0, 'a number'],
    ['NOT 1', 4, 'a condition'],
    ["a BETWEEN 'a' AND 'b'", 10, 'a number'],
    ["JMSPriority = 'high'", 14, 'a number'],
    ['JMSType > 1', 0, 'a number'],
    ["JMSPriority LIKE '1'", 0, 'a string'],
    ["'x' LIKE 'x'", 0, 'name of a property'],
    ['1 IS NULL', 0, 'name of a property'],
    ["JMSReplyTo = 'q'", 0, 'does not allow'],
    ['like = 1', 0, "found 'LIKE'"],
    ['a = \u001b[2J', 4, '\\u001b'],
  ])('%j', (selector, position, text) => {
    expect(thrownBy(() => compileSelector(selector))).toMatchObject({
      name: 'InvalidSelectorError',
      position,
      message: expect.stringContaining(text),
    });
  });
});

describe('limits', () => {
  const nested = (depth) => `${'('.repeat(depth)}a${')'.repeat(depth)}`;

  test('on length and nesting are stated', () => {
    expect(matches(nested(100), { a: true })).toBe(true);
    expect(matches('a'.padEnd(65_536), { a: true })).toBe(true);
    expect(() => compileSelector('a'.padEnd(65_537))).toThrow('limit of 65536');
    for (const deep of [nested(101), `${'NOT '.repeat(101)}a`, `${'-'.repeat(101)}a = 1`])
      expect(() => compileSelector(deep)).toThrow('limit of 100');
    expect(() => compileSelector(`a LIKE '%${'x'.repeat(4_097)}%'`)).toThrow('4096');
  });

  test('leave long flat chains alone', () => {
    expect(
      matches(
        range(5_000)
          .map((n) => `a=${n}`)
          .join(' OR '),
        { a: 4_999 },
      ),
    ).toBe(true);
    expect(matches(`${'1+'.repeat(30_000)}1 = 30001`)).toBe(true);
  });

  test('LIKE answers a pattern that backtracking never would', () => {
    expect(matches(`a LIKE '${'%a_'.repeat(500)}%b%'`, { a: 'a'.repeat(100_000) })).toBe(false);
  });
});

describe('properties of the parser', () => {
  const WORDS =
    "a b JMSType JMSPriority AND OR NOT IS NULL IN LIKE ESCAPE BETWEEN TRUE ( ) , = <> < >= + - * / 0 1 2.5 1f 0x 9223372036854775808 'x' '%_' '' ' . _".split(
      ' ',
    );
  const anyText = fc.oneof(
    fc.string({ unit: 'binary' }),
    fc.string({ unit: fc.constantFrom(..."0189abdeflpx_.+-' (".split('')) }),
    fc.array(fc.constantFrom(...WORDS), { maxLength: 7 }).map((words) => words.join(' ')),
  );
  const anyValue = fc.oneof(fc.string(), fc.double(), fc.integer(), fc.boolean(), fc.constant(null));

  test('any text gives a selector or our own error', () => {
    const check = (text, a, b) => {
      let selector;
      try {
        selector = compileSelector(text);
      } catch (error) {
        expect(error).toBeInstanceOf(InvalidSelectorError);
        expect(error.position).toBeLessThanOrEqual(text.length);
        return;
      }
      const message = emptyMessage({ properties: { a, b } });
      expect(selector(message)).toBeTypeOf('boolean');
      expect(compileSelector(rewriteSelector(text))(message)).toBe(selector(message));
    };
    fc.assert(fc.property(anyText, anyValue, anyValue, check), { seed: SEED, numRuns: 30_000 });
  });

  test('LIKE agrees with a regular expression', () => {
    const units = (...choices) => fc.array(fc.constantFrom(...choices), { maxLength: 8 });
    const AS_REGEXP = { '%': '.*', _: '.', '!%': '%', '!_': '_', '!!': '!' };
    const check = (pattern, value) => {
      const expected = new RegExp(`^${pattern.map((unit) => AS_REGEXP[unit] ?? unit).join('')}$`, 'su').test(
        value.join(''),
      );
      expect(matches(`a LIKE '${pattern.join('')}' ESCAPE '!'`, { a: value.join('') })).toBe(expected);
    };
    const inputs = [units('a', 'a', '🦆', '%', '%', '_', '!%', '!!'), units('a', 'a', 'a', '🦆', '%', '!', '\n')];
    fc.assert(fc.property(...inputs, check), { seed: SEED, numRuns: 20_000 });
  });
});
