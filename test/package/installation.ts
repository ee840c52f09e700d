import { execFile } from 'node:child_process';
import { cp, readFile, writeFile } from 'node:fs/promises';
import path from 'node:path';
import { promisify } from 'node:util';
import { inject } from 'vitest';

export const root = path.resolve(import.meta.dirname, '../..');
export const tool = (name, folder = root) => path.join(folder, 'node_modules/.bin', name);

/** Resolves with the output of a program that exits by itself, and with success. */
export async function outputsOf(command, args, cwd, env) {
  try {
    return await promisify(execFile)(command, args, { cwd, env: { ...process.env, ...env }, timeout: 240_000 });
  } catch (error) {
    throw new Error(`${command} ${args.join(' ')} failed:\n${error.stdout}${error.stderr}`, { cause: error });
  }
}

export const run = async (command, args, cwd, env) => (await outputsOf(command, args, cwd, env)).stdout;

export const addTo = (folder, ...specifiers) =>
  run('npm', ['install', '--prefer-offline', '--no-audit', ...specifiers], folder);

/** The specifier of the version that this repository has installed. */
export const asTested = async (name) =>
  `${name}@${JSON.parse(await readFile(path.join(root, 'node_modules', name, 'package.json'), 'utf8')).version}`;

/** A new project with the files of a folder in `projects`, the tarball, and these packages. */
export async function createProject(name, files, specifiers) {
  const folder = path.join(inject('scratch'), name);
  await cp(path.join(import.meta.dirname, 'projects', files), folder, { recursive: true });
  await writeFile(path.join(folder, 'package.json'), '{}');
  await addTo(folder, '--ignore-scripts', inject('tarball'), ...(await Promise.all(specifiers)));
  return folder;
}

/** The environment in which a project's programs find the brokers. */
export const onBrokers = (urls = Object.values(inject('urls'))) => ({ BROKER_URLS: urls.join(' '), FORCE_COLOR: '0' });
