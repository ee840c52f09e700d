import path from 'node:path';
import ts from 'typescript';

export const root = path.resolve(import.meta.dirname, '../../..');

const OPTIONS = {
  strict: true,
  noEmit: true,
  target: ts.ScriptTarget.ES2022,
  module: ts.ModuleKind.NodeNext,
  lib: ['lib.es2023.d.ts', 'lib.esnext.disposable.d.ts'],
  types: ['node'],
};
const disk = ts.createCompilerHost(OPTIONS);
/** Each program needs the same libraries, and parsing them takes most of its time. */
const parsedFromDisk = new Map();

/** Compiles sources, given by name, as if they lay in the package's folder. The errors are those in these sources. */
export function compile(sources: Record<string, string>) {
  const texts = new Map(Object.entries(sources).map(([name, text]) => [path.join(root, name), text]));
  const host = {
    ...disk,
    fileExists: (file) => texts.has(file) || disk.fileExists(file),
    getSourceFile(file, version) {
      if (texts.has(file)) return ts.createSourceFile(file, texts.get(file), version);
      if (!parsedFromDisk.has(file)) parsedFromDisk.set(file, disk.getSourceFile(file, version));
      return parsedFromDisk.get(file);
    },
  };
  const program = ts.createProgram([...texts.keys()], OPTIONS, host);
  const fileNamed = (name) => program.getSourceFile(path.join(root, name));
  const errors = Object.keys(sources).flatMap((name) =>
    [...program.getSyntacticDiagnostics(fileNamed(name)), ...program.getSemanticDiagnostics(fileNamed(name))].map(
      ({ messageText }) => `${name}: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`,
    ),
  );
  return { checker: program.getTypeChecker(), fileNamed, errors };
}
