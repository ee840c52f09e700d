// What the built package exports, and the manual's examples against it.
import path from 'node:path';
import ts from 'typescript';
import { beforeAll, expect, test } from 'vitest';
import { compileManual } from './manual.js';
import { reportOf, surfaceOf, within } from './surface.js';

const root = path.resolve(import.meta.dirname, '../..');
let surface;
beforeAll(() => {
  surface = surfaceOf(root);
});

const statementsOf = (...kinds) =>
  surface
    .flatMap((subpath) => kinds.flatMap((kind) => subpath[kind]))
    .flatMap(({ name, statements }) => statements.map((statement) => ({ name, statement })));

test('the API report is that of the build', async () => {
  await expect(reportOf(surface)).toMatchFileSnapshot(path.join(root, 'api-report.md'));
});

test('every export has a doc comment', () => {
  expect(statementsOf('exported').flatMap(({ name, statement }) => (statement.jsDoc ? [] : name))).toEqual([]);
});

test('every option that may be left out has a doc comment', () => {
  const undocumented = statementsOf('exported', 'mentioned')
    .filter(({ name }) => /(Options|Defaults)$/.test(name))
    .flatMap(({ name, statement: { members = [] } }) =>
      members.filter((each) => each.questionToken && !each.jsDoc).map((each) => `${name}.${each.name.text}`),
    );
  expect(undocumented).toEqual([]);
});

test('nothing is typed as any', () => {
  const hasAny = ({ statement }) => [...within(statement)].some(({ kind }) => kind === ts.SyntaxKind.AnyKeyword);
  expect(
    statementsOf('exported', 'mentioned')
      .filter(hasAny)
      .map(({ name }) => name),
  ).toEqual([]);
});

test("the manual's examples compile", () => {
  const { count, errors } = compileManual(root, surface);
  expect(errors).toEqual([]);
  expect(count).toBeGreaterThan(0);
});
