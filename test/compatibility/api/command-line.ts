// The commands and flags of a build, as its help shows them. `npx tsx <this file> <built package>` prints them as JSON.
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { promisify } from 'node:util';

/** Help wraps a long entry onto lines that are indented further. */
const entriesIn = (text) => text.replace(/\n {3,}/g, ' ').match(/(?<=^ {2})\S.*$/gm) ?? [];

function parseHelp(help) {
  const flags = {};
  for (const entry of entriesIn(help).filter((each) => each.startsWith('-'))) {
    const [, names, value] = /^(-[\w-]+(?:, -[\w-]+)*)(?: ([<[]))?/.exec(entry);
    const choices = /\(choices: ("[^"]*"(?:, "[^"]*")*)/.exec(entry)?.[1];
    const takes = choices ? JSON.parse(`[${choices}]`) : { '<': 'a value', '[': 'a value or none' }[value];
    for (const name of names.split(', ')) flags[name] = takes ?? 'no value';
  }
  const usage = help.slice(0, help.indexOf('\n'));
  const commands = entriesIn(/^Commands:\n(?:.+\n)+/m.exec(help)?.[0] ?? '').map((entry) => /^[\w-]+/.exec(entry)[0]);
  return {
    subcommands: commands.filter((name) => name !== 'help'),
    parameters: usage.match(/<[^>]+>|\[(?!options]|command])[^\]]+]/g) ?? [],
    flags,
    variables: [...new Set(help.match(/(?<=\$)[A-Z_]+/g))],
  };
}

export async function describeCommandLine(folder) {
  const { bin } = JSON.parse(readFileSync(path.join(folder, 'package.json'), 'utf8'));
  async function describe(words) {
    const { stdout } = await promisify(execFile)(process.execPath, [path.join(folder, bin.jmskit), ...words, '--help']);
    const { subcommands, ...command } = parseHelp(stdout);
    const below = await Promise.all(subcommands.map((name) => describe([...words, name])));
    return Object.assign({ [['jmskit', ...words].join(' ')]: command }, ...below);
  }
  return describe([]);
}

function* compareCommand(released, current) {
  const isRequired = (parameter) => parameter?.startsWith('<');
  for (const parameter of released.parameters.slice(current.parameters.length)) yield `${parameter} is gone`;
  for (const [index, parameter] of current.parameters.entries()) {
    if (isRequired(parameter) && !isRequired(released.parameters[index])) yield `${parameter} is newly required`;
  }
  for (const [flag, took] of Object.entries(released.flags)) {
    const takes = current.flags[flag];
    const hasAllChoices = Array.isArray(took) && Array.isArray(takes) && took.every((each) => takes.includes(each));
    if (takes === undefined) yield `${flag} is gone`;
    else if (takes !== took && !hasAllChoices) yield `${flag} took ${took}, and takes ${takes}`;
  }
  for (const name of released.variables) if (!current.variables.includes(name)) yield `$${name} is gone`;
}

/** What a script that was written for the released command line would miss in the current one. */
export const breakingCommandChanges = (released, current) =>
  Object.entries(released).flatMap(([name, command]) =>
    current[name]
      ? Array.from(compareCommand(command, current[name]), (problem) => `${name}: ${problem}`)
      : `${name} is gone`,
  );

if (process.argv[1] === import.meta.filename) console.log(JSON.stringify(await describeCommandLine(process.argv[2])));
