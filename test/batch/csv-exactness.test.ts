// A CSV file is read as it was meant, or the error says what is unsure.
import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { csvReader, fileWriter } from 'jmskit/batch';
import { expect, test } from 'vitest';
import { failureOf } from '../support/async.js';
import { fileWith, itemsOf } from './subject.js';

const read = (text, options) => itemsOf(csvReader(fileWith(text), options));
const cellsOf = async (text, options) => (await read(text, options)).map(Object.values);

test.each([
  [
    'item;amount;note\npen;12,50;\nink;7,05;late\npad;1,00;\n',
    [
      ['pen', '12,50', ''],
      ['ink', '7,05', 'late'],
      ['pad', '1,00', ''],
    ],
  ],
  ['Payments, March\nid;amount\n1;12,50\n', [['1', '12,50']]],
  ['item;price, net\npen;12,50\n', [['pen', '12,50']]],
  [
    'id,name\n2,Monitor 24" wide\n3,"a ""b"""\n',
    [
      ['2', 'Monitor 24" wide'],
      ['3', 'a "b"'],
    ],
  ],
  ['size 24",note\nx"y"z,a""b\n', [['x"y"z', 'a""b']]],
  [
    'a,b\r\n"1\r\n2\n3\r4",x\r\n"5\n6","\r\n"\r\n',
    [
      ['1\r\n2\n3\r4', 'x'],
      ['5\n6', '\r\n'],
    ],
  ],
  ['name\nAnn\nSmith, John\nBob\nEve\n', [['Ann'], ['Smith, John'], ['Bob'], ['Eve']]],
  ['name;;\nAnn;;\n', [['Ann']]],
])('%j has the right cells', async (text, cells) => {
  expect(await cellsOf(text)).toEqual(cells);
});

test('a column without a heading is named by its place, and an empty one is left out', async () => {
  expect(await read(',a,,b\n0,x,,y\n')).toEqual([{ column1: '0', a: 'x', b: 'y' }]);
});

test.each([
  ['a,b\n1,"x\n2,y\n3,z\n4,w\n5,"v"\n', /^Line 2: a quote is not closed.*line 6/],
  ['a,b\n1,"x\n2,y\n3,""\n4,w\n', /^Line 2: a quote is not closed/],
  [`a,b\n1,"x\n${'2,y\n'.repeat(40_000)}`, /^Line 2: a quote is not closed/],
  ['a;b,c\n1;2,3\n', /both ',' and ';' could be the delimiter/],
  ['Full customer name\nSmith, John\nDoe, Jane\n', /^Line 1: it may be a title/],
  ['List of tags\na;b\nc;d\n', /^Line 1: it may be a title/],
  ['Report,March\n\nid,amount\n1,2\n', /^Line 1: it may be a title/],
  ['amount\n12,50\n7,05\n', /^Line 1: it may be a title/],
  ['name\nSmith, John\nDoe, Jane\n', /^Line 1: it may be a title/],
  [`a,,b\n${'1,,2\n'.repeat(120)}1,x,2\n`, /^Line 122: Its column 2 has a value, but no heading/],
  ['a,b\n1,2\na,b,c\n', /^Line 3: It has 3 values/],
])('case %# is refused with its cause', async (text, cause) => {
  expect((await failureOf(read(text))).message).toMatch(cause);
});

test('without a header, the delimiter is the one that gives the rows their width', async () => {
  const options = { header: false, columns: ['name', 'note'] };
  expect(await cellsOf('a, b;\nc;\ne, f;x\n', options)).toEqual([
    ['a, b', ''],
    ['c', ''],
    ['e, f', 'x'],
  ]);
});

const tables = (headingParts) =>
  fc.integer({ min: 1, max: 5 }).chain((width) => {
    const words = ['', '', '12,50', '7', 'Doe, J', 'a;b', 'x|y', 'p\tq', '24" wide', '"q"', 'l\r\nm', 'late', '1.5'];
    const row = fc.array(fc.constantFrom(...words), { minLength: width, maxLength: width });
    return fc.record({
      delimiter: fc.constantFrom(',', ';', '\t', '|'),
      end: fc.constantFrom('\n', '\r\n'),
      suffixes: fc.array(fc.constantFrom(...headingParts), { minLength: width, maxLength: width }),
      rows: fc.array(
        row.filter((cells) => cells.some(Boolean)),
        { minLength: 1, maxLength: 6 },
      ),
    });
  });

function save({ delimiter, end, suffixes, rows }) {
  const cell = (text) => (text.includes(delimiter) || /^"|\n/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
  const headings = suffixes.map((suffix, index) => `${'abcde'[index]}${suffix}`);
  return [headings, ...rows].map((cells) => cells.map(cell).join(delimiter) + end).join('');
}

test('a generated table of several columns with plain headings is read exactly', () =>
  fc.assert(
    fc.asyncProperty(tables(['', ' name']), async (table) => {
      fc.pre(table.suffixes.length > 1);
      expect(await cellsOf(save(table))).toEqual(table.rows);
    }),
    { numRuns: 200, seed: 1 },
  ));

test('one with any headings is read exactly, or refused with the cause', () =>
  fc.assert(
    fc.asyncProperty(tables(['', '', ', net', ';x', '|y']), async (table) => {
      // A single heading with a delimiter in it is the same text as two headings.
      fc.pre(table.suffixes.length > 1 || table.suffixes[0] === '');
      const outcome = await cellsOf(save(table)).catch((error) => error.message);
      expect(outcome).toEqual(typeof outcome === 'string' ? expect.stringMatching(/'delimiter'/) : table.rows);
    }),
    { numRuns: 200, seed: 1 },
  ));

test.each([
  ['9.9E-01', '0.99'],
  ['-1.5e3', '-1500'],
  ['1.234E+02', '123.4'],
  ['5E-3', '0.005'],
  ['1.2345678901234567891E+19', '12345678901234567891'],
])('the decimal %s is %s', async (text, value) => {
  expect(await read(`a;b\n${text};x\n`, { columns: { a: 'decimal' } })).toEqual([{ a: value }]);
});

test('the writer keeps text from running as a formula, unless that is turned off', async () => {
  const texts = ['=1+2', '@home', '+44 20 7946 0000', '-1+2', ' =1', '-5.00', -5, -5n, 'a=b'];
  const written = async (options) => {
    const file = fileWith('');
    const writer = fileWriter(file, { columns: { '=x': (value) => value }, ...options });
    await writer.finish(await writer.write(texts, undefined, { workId: 'w' }), { workId: 'w' });
    return readFileSync(file, 'utf8').trimEnd().split('\n');
  };
  const numbers = ['-5.00', '-5', '-5', 'a=b'];
  expect(await written()).toEqual(["'=x", "'=1+2", "'@home", "'+44 20 7946 0000", "'-1+2", "' =1", ...numbers]);
  expect(await written({ escapeFormulas: false })).toEqual(['=x', ...texts.slice(0, 4), '" =1"', ...numbers]);
});
