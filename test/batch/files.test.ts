// Files as people save them.
import fc from 'fast-check';
import { csvReader, fileWriter, fixedWidthReader, jsonLinesReader } from 'jmskit/batch';
import { describe, expect, test } from 'vitest';
import { fromStored, toStored } from '../../src/batch/stored-json.js';
import { collect, failureOf, range, thrownBy } from '../support/async.js';
import { fileWith, itemsOf as read } from './subject.js';

const utf16 = (text) => Buffer.from(text, 'utf16le');
const windows = (text) => Buffer.from(text.replaceAll('€', '\x80'), 'latin1');

const ENCODINGS = {
  'a clean file': (text) => text,
  'a byte-order mark': (text) => `\ufeff${text}`,
  'UTF-16': (text) => utf16(`\ufeff${text}`),
  'UTF-16 without a mark': utf16,
  'big-endian UTF-16 with CRLF': (text) => utf16(`\ufeff${text.replaceAll('\n', '\r\n')}`).swap16(),
  'Windows-1252': windows,
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  CR: (text) => text.replaceAll('\n', '\r'),
  'no last line end': (text) => text.trimEnd(),
  'blank lines at both ends': (text) => `\n \n${text}\n\n\x1a`,
};

/** A line end within a quoted value stays as it is. */
const lineEndIn = (title) => (title.includes('CRLF') ? '\r\n' : title === 'CR' ? '\r' : '\n');

describe('CSV', () => {
  const CLEAN = 'id,payerName,amount\n1,Zoë €,12.50\n2,"a, ""b""\nc",-3\n';
  const columns = { id: 'integer', payerName: 'text', amount: 'decimal' };
  const ROWS = [
    { id: 1, payerName: 'Zoë €', amount: '12.50' },
    { id: 2, payerName: 'a, "b"\nc', amount: '-3' },
  ];
  const separated = (delimiter) => (text) => text.replace(/,(?! )/g, delimiter);

  test.each(
    Object.entries({
      ...ENCODINGS,
      semicolons: separated(';'),
      tabs: separated('\t'),
      'spaces around the values': separated(' , '),
      "Excel's hint": (text) => `sep=;\n${separated(';')(text)}`,
      'blank rows': (text) => text.replace('\n2', '\n,,\n\n2'),
      'a title': (text) => `The 5" report,,\n\n${text}`,
      'a title with a comma': (text) => `Payments, March\n${separated(';')(text)}`,
      'header case and spaces': (text) => text.replace('id,payerName,amount', ' ID ,Payer Name,AMOUNT'),
      'a header with a line break': (text) => text.replace('payerName', '"Payer\nname"'),
      'a delimiter at each end': (text) => text.replace(/(t|0|3)\n/g, '$1,\n'),
      'a delimiter after each record': (text) => text.replace(/(0|3)\n/g, '$1,\n'),
      'a repeated header': (text) => text.replace('\n2', '\n\ufeffid,payerName,amount\n2'),
    }),
  )('with %s gives the same records, with and without named columns', async (title, save) => {
    const file = fileWith(save(CLEAN));
    const rows = ROWS.map((row) => ({ ...row, payerName: row.payerName.replace('\n', lineEndIn(title)) }));
    expect(await read(csvReader(file, { columns }))).toEqual(rows);
    expect(await read(csvReader(file))).toEqual(rows.map((row) => ({ ...row, id: `${row.id}` })));
  });

  test('columns are found in any order among others, or by place where there is no header', async () => {
    expect(await read(csvReader(fileWith('b,x,a\n1,2,3\n'), { columns: ['a', 'b'] }))).toEqual([{ a: '3', b: '1' }]);
    expect(
      await read(
        csvReader(fileWith('skip me\n1;2,5;\n'), {
          columns: ['a', 'b', 'c'],
          header: false,
          skipLines: 1,
          delimiter: ';',
        }),
      ),
    ).toEqual([{ a: '1', b: '2,5', c: '' }]);
    expect(await read(csvReader(fileWith('1\t5"\n'), { columns: ['a', 'b'], header: false, quote: false }))).toEqual([
      { a: '1', b: '5"' },
    ]);
  });

  test.each(Object.entries(ENCODINGS))(
    'a long file with %s keeps its records and its line numbers',
    async (title, save) => {
      const text = `n,text\n${range(9_000)
        .map((n) => `${n},"é\n€"\n`)
        .join('')}`;
      const pages = await collect(csvReader(fileWith(save(text))).pages({ size: 1_000 }, {}));
      expect(pages.flatMap(({ items }) => items)).toEqual(
        range(9_000).map((n) => ({ n: `${n}`, text: `é${lineEndIn(title)}€` })),
      );
      expect(pages.at(-1).lines.at(-1) - pages[0].lines[0]).toBe(2 * 8_999);
    },
  );

  test.each([
    ['', 'empty'],
    ['1,Ann,5\n', "no header with the columns 'id', 'payerName', 'amount'"],
    ['id,payerName,sum\n', "Line 1: the header lacks the column 'amount'"],
    ['id,payerName,amount,Amount\n', "Line 1: the header has the column 'amount' twice"],
    ['1,Ann,5\nid,payerName,amount\n', 'Line 1: it may be a title or a record'],
    [`${CLEAN}3,Ann,12,50\n`, 'Line 5: It has 4 values, not 3'],
    [`${CLEAN}3,Ann\n`, 'Line 5: It has 2 values, not 3'],
    [`${CLEAN}3,Ann,\n`, "Line 5: The column 'amount' is empty"],
    [`${CLEAN}3,"Ann,1\n4,Bo,1\n`, 'Line 5: a quote is not closed'],
    [Buffer.concat([Buffer.from(CLEAN), windows('3,Zoë,1\n')]), 'Line 5: the file mixes encodings'],
    [windows('id,payerName,amount\n1,\xc8\xe2\xe0\xed,1\n'), 'Line 2: it is neither UTF-8 nor Windows-1252'],
    [Buffer.concat([Buffer.from(`\ufeff${CLEAN}`), windows('3,Zoë,1\n')]), 'Line 5: it is not UTF-8'],
    ['PK\x03\x04', 'spreadsheet'],
    [`${CLEAN}\0`, 'Line 5: it has a NUL'],
  ])('%j is refused by line and cause', async (content, text) => {
    expect((await failureOf(read(csvReader(fileWith(content), { columns })))).message).toContain(text);
  });

  test.each([
    ['1,5,x\n7,12,50,\n', 3],
    ['7,12,50,\n8,1,234.50,\n', 2],
  ])('in %j, a value that lacks its quotes does not move into an empty column', async (rows, line) => {
    const reader = csvReader(fileWith(`id,amount,note\n${rows}`), { columns: { amount: 'decimal' } });
    expect((await failureOf(read(reader))).message).toContain(`Line ${line}: It has 4 values, not 3`);
  });

  test('a line without an end is refused at the limit', async () => {
    expect((await failureOf(read(csvReader(fileWith(`a\n${'x'.repeat(17 * 2 ** 20)}`))))).message).toContain(
      'Line 2: it is longer than 16 MiB',
    );
  });

  const valueOf = async (type, text, options) =>
    (await read(csvReader(fileWith(`k;v\n1;${text}\n`), { columns: { v: type }, ...options })))[0].v;

  test.each([
    ['decimal', '+007.10', {}, '7.10'],
    ['decimal', '\u22121,234.5', {}, '-1234.5'],
    ['decimal', '.5', {}, '0.5'],
    ['decimal', '1.234', { decimalMark: '.' }, '1.234'],
    ['decimal', '1.234', { decimalMark: ',' }, '1234'],
    ['decimal', '1\u00a0234\u00a0567,891', { decimalMark: ',' }, '1234567.891'],
    ['decimal?', '', {}, null],
    ['integer', '1,234,567', {}, 1_234_567],
    ['date', '2024-02-29', {}, '2024-02-29'],
    ['date', '1/2/2024', { dateFormat: 'DD/MM/YYYY' }, '2024-02-01'],
    ['date', '20240201', { dateFormat: 'YYYYMMDD' }, '2024-02-01'],
  ])('the %s %j with %j is %j', async (type, text, options, expected) => {
    expect(await valueOf(type, text, options)).toBe(expected);
  });

  test.each([
    ['decimal', '12,50', {}, "decimal mark ','"],
    ['decimal', '1.234', {}, 'thousands or a fraction'],
    ['decimal', '1,234', {}, 'thousands or a fraction'],
    ['decimal', '12.50', { decimalMark: ',' }, "decimal mark '.'"],
    ['decimal', '1.23457E+11', {}, 'rounded'],
    ['decimal', '-', {}, 'no plain number'],
    ['integer', '1.5', {}, 'no whole number'],
    ['integer', '9007199254740993', {}, 'too large'],
    ['date', '01/02/2024', {}, "'dateFormat'"],
    ['date', '2023-02-29', {}, 'no day of the calendar'],
    ['date', '02/13/2024', { dateFormat: 'DD/MM/YYYY' }, 'no day of the calendar'],
  ])('the %s %j with %j is not guessed', async (type, text, options, problem) => {
    expect((await failureOf(valueOf(type, text, options))).message).toMatch(
      new RegExp(`^Line 2: The column 'v' .*${problem}`),
    );
  });

  test('what the writer writes, the reader reads', async () => {
    const cell = fc.string({ unit: fc.constantFrom(...'a ,;"\t\né🦆') });
    await fc.assert(
      fc.asyncProperty(fc.array(fc.record({ n: fc.nat().map(String), a: cell, b: cell })), async (rows) => {
        const file = fileWith('');
        const writer = fileWriter(file, { columns: ['n', 'a', 'b'] });
        await writer.finish(await writer.write(rows, undefined, { workId: 'w' }), { workId: 'w' });
        expect(await read(csvReader(file, { columns: ['n', 'a', 'b'] }))).toEqual(rows);
      }),
      { numRuns: 30 },
    );
  });

  test('wrong options are named', () => {
    expect(thrownBy(() => csvReader('f', { header: false })).message).toContain("needs 'columns'");
    expect(thrownBy(() => csvReader('f', { columns: { a: 'money' } })).message).toContain("'decimal'");
    expect(thrownBy(() => csvReader('f', { dateFormat: 'DD/MM/YY' })).message).toContain('YYYY');
  });
});

describe('fixed-width text', () => {
  const columns = {
    name: { from: 1, to: 6 },
    amount: { from: 7, to: 12, type: 'decimal' },
    note: { from: 13, to: 20 },
  };
  const CLEAN = 'Zoë €  12.50paid\nAnn       -3\n';

  test.each(Object.entries({ ...ENCODINGS, 'a title and a header': (text) => `March\nNAME  AMOUNTNOTE\n${text}` }))(
    'with %s gives the same records',
    async (_title, save) => {
      expect(await read(fixedWidthReader(fileWith(save(CLEAN)), { columns }))).toEqual([
        { name: 'Zoë €', amount: '12.50', note: 'paid' },
        { name: 'Ann', amount: '-3', note: '' },
      ]);
    },
  );

  test('counts characters, and refuses a tab', async () => {
    expect(await read(fixedWidthReader(fileWith('🦆🦆🦆🦆🦆🦆     1x'), { columns }))).toMatchObject([
      { amount: '1', note: 'x' },
    ]);
    expect((await failureOf(read(fixedWidthReader(fileWith(`${CLEAN}Bo\t1`), { columns })))).message).toContain(
      'Line 3: It has a tab',
    );
  });
});

describe('JSON Lines', () => {
  test.each(Object.entries(ENCODINGS))('with %s gives the same values', async (_title, save) => {
    expect(await read(jsonLinesReader(fileWith(save('{"a":"Zoë €"}\n[1]\n'))))).toEqual([{ a: 'Zoë €' }, [1]]);
  });

  test('rounds no number, and names a bad line', async () => {
    const line = String.raw`[9007199254740993, 0.30000000000000004, 1234567890123456.78, 10000000000000000, "\" 9007199254740993", 1.5]`;
    expect(await read(jsonLinesReader(fileWith(line)))).toEqual([
      ['9007199254740993', 0.1 + 0.2, '1234567890123456.78', 1e16, '" 9007199254740993', 1.5],
    ]);
    expect((await failureOf(read(jsonLinesReader(fileWith('1\n\n{'))))).message).toContain('Line 3: It is not JSON');
  });
});

test('what is stored comes back as it was', () => {
  const leaf = fc.oneof(
    fc.string(),
    fc.bigInt(),
    fc.date({ noInvalidDate: true }),
    fc.constantFrom(NaN, -Infinity, 0.1, null, true),
  );
  const key = fc.oneof(fc.string(), fc.constantFrom('$bigint', '$$date', '$', '__proto__', 'toJSON'));
  const { tree } = fc.letrec((tie) => ({
    tree: fc.oneof(
      { maxDepth: 3 },
      leaf,
      fc.array(tie('tree')),
      fc.dictionary(key, tie('tree'), { noNullPrototype: true }),
    ),
  }));
  fc.assert(fc.property(tree, (value) => void expect(fromStored(toStored(value, 'It'))).toEqual(value)));
});
