import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { jsonConverter, textMessage, xmlConverter } from 'jmskit';
import { expect, inject, test } from 'vitest';
import { thrownBy } from '../support/async.js';

const PROGRAM = `
  import { defaultConverter, textMessage, xmlConverter } from 'jmskit';
  const many = (count, textOf) => Array.from({ length: count }, (_, index) => textOf(index)).join('');
  const xml = {
    deep: () => '<a>'.repeat(400_000) + '</a>'.repeat(400_000),
    wide: () => '<a>' + '<b/>'.repeat(700_000) + '</a>',
    wider: () => '<a>' + '<b c=""/>'.repeat(5_000_000) + '</a>',
    comments: () => '<a>' + '<!---->'.repeat(1_000_000) + '</a>',
    attributes: () => '<a' + many(400_000, (index) => ' b' + index + '=""') + '/>',
    orders: () => '<a>' + many(60_000, (index) => '<order id="' + index + '"><item>ink</item><n>2</n></order>') + '</a>',
  };
  const json = {
    objects: () => '[' + '{},'.repeat(6_000_000) + '0]',
    nested: () => '['.repeat(8_000_000) + ']'.repeat(8_000_000),
    keys: () => '[' + many(600_000, (index) => '{"k' + index + '":0},') + '0]',
    rows: () => '[' + many(200_000, (index) => '{"id":' + index + ',"item":"ink, black","count":2},') + '0]',
    commas: () => JSON.stringify('\\",'.repeat(5_000_000)),
  };
  const outcomes = {};
  for (const [bodies, converter] of [[xml, xmlConverter()], [json, defaultConverter]])
    for (const [name, body] of Object.entries(bodies))
      try {
        converter.fromMessage(textMessage(body(), { contentType: 'application/json' }));
        outcomes[name] = 'read';
      } catch (error) {
        outcomes[name] = error.message;
      }
  console.log(JSON.stringify(outcomes));
`;

test('with a heap of 256 MiB, no body ends the process, and large ordinary ones are read', async () => {
  const args = ['--max-old-space-size=256', '--input-type=module', '--eval', PROGRAM];
  const { stdout } = await promisify(execFile)(process.execPath, args, { cwd: inject('compiled') });
  const tooLarge = expect.stringContaining('--max-old-space-size');
  expect(JSON.parse(stdout)).toEqual({
    ...{ deep: expect.stringContaining('nested deeper'), attributes: expect.stringContaining('attributes') },
    ...{ wider: tooLarge, objects: tooLarge, nested: tooLarge },
    ...{ wide: 'read', comments: 'read', orders: 'read', keys: 'read', rows: 'read', commas: 'read' },
  });
}, 120_000);

test.each([
  [jsonConverter, '"12345"'],
  [xmlConverter, '<a   />'],
])('%o reads a body up to its maxSize', (create, text) => {
  expect(create({ maxSize: 7 }).fromMessage(textMessage(text))).toBeDefined();
  expect(thrownBy(() => create({ maxSize: 6 }).fromMessage(textMessage(text))).message).toContain('maxSize');
});
