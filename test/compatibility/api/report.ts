// Turns an API report back into declaration files, one for each subpath.
import ts from 'typescript';

/** The report leaves out the imports of the types that come from other packages. */
const IMPORTS = `
import type { StandardSchemaV1 } from '@standard-schema/spec';
import type * as Api from '@opentelemetry/api';
import type { DynamicModule, FactoryProvider, ModuleMetadata } from '@nestjs/common';`;

const nameOf = (statement) => (statement.name ?? statement.declarationList.declarations[0].name).text;

/** Two private types of jmskit/batch are called Columns, and the report does not say which one a declaration means. */
const disambiguate = (text) =>
  /^(?:\w+ fixedWidth|type Columns = Readonly<Record<string, \{)/i.test(text)
    ? text.replace(/\bColumns\b/g, 'FixedWidthColumns')
    : text;

function declarationsIn(code = '') {
  const { statements } = ts.createSourceFile('block.d.ts', code, ts.ScriptTarget.Latest, true);
  return statements.map((statement) => {
    const text = disambiguate(statement.getText());
    return { name: text.startsWith('type FixedWidthColumns') ? 'FixedWidthColumns' : nameOf(statement), text };
  });
}

/** For each subpath: the names that it exports, those that are values, and the name and text of its file. */
export function parseReport(report, prefix) {
  /** The file of each name so far. A declaration stands under the first subpath that has it. */
  const files = new Map();
  const sections = report
    .split(/^## /m)
    .slice(1)
    .map((section) => {
      const subpath = section.slice(0, section.indexOf('\n'));
      const [exported, mentioned] = Array.from(section.matchAll(/^```ts\n(.*?)^```$/gms), ([, code]) => code);
      const listed = (pattern) => pattern.exec(section)?.[1].split(', ').filter(Boolean) ?? [];
      const repeated = listed(/^Also exports, from above: (.*)\.$/m);
      return {
        subpath,
        file: `${prefix}.${subpath.replace('/', '.')}`,
        exports: [...declarationsIn(exported).map(({ name }) => name), ...repeated],
        values: listed(/^Values: (.*)\. The rest are types\.$/m),
        repeated,
        declarations: [...declarationsIn(exported), ...declarationsIn(mentioned)],
      };
    });
  for (const { file, declarations } of sections) {
    for (const { name } of declarations) if (!files.has(name)) files.set(name, file);
  }
  const allValues = sections.flatMap(({ values }) => values);

  return sections.map(({ subpath, file, exports, values, repeated, declarations }) => {
    const isOwn = (name) => declarations.some((declaration) => declaration.name === name);
    const source = [
      IMPORTS,
      ...[...files].filter(([name]) => !isOwn(name)).map(([name, from]) => `import { ${name} } from './${from}.js';`),
      ...declarations.map(({ text }) => `export declare ${text}`),
      `export { ${repeated.join(', ')} };`,
    ].join('\n');
    const repeatedValues = repeated.filter((name) => allValues.includes(name));
    return { subpath, fileName: `${file}.d.ts`, source, exports, values: [...values, ...repeatedValues] };
  });
}
