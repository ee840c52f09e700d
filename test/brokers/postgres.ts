// How to run a private server of the PostgreSQL that is installed on this machine.
import { execFile } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { chown, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { promisify } from 'node:util';
import { Child } from './child.js';
import { freePort } from './ports.js';

const DEBIAN = '/usr/lib/postgresql';
/** PostgreSQL refuses to run as root. */
export const user = process.getuid?.() === 0 ? { uid: 65_534, gid: 65_534 } : undefined;

export function findPostgres() {
  const packaged = existsSync(DEBIAN) ? readdirSync(DEBIAN).map((version) => path.join(DEBIAN, version, 'bin')) : [];
  return [...(process.env.PATH ?? '').split(path.delimiter), ...packaged.reverse()].find((at) =>
    existsSync(path.join(at, 'initdb')),
  );
}

export async function startPostgres() {
  const folder = findPostgres();
  const port = await freePort();
  const data = await mkdtemp(path.join(tmpdir(), 'jmskit-postgres-'));
  if (user) await chown(data, user.uid, user.gid);
  const creating = ['-D', data, '-U', 'jmskit', '-A', 'trust', '-E', 'UTF8', '--locale=C', '--no-sync'];
  await promisify(execFile)(path.join(folder, 'initdb'), creating, { cwd: data, ...user });
  const args = ['-D', data, '-p', `${port}`, '-h', '127.0.0.1', '-k', data];
  const child = new Child(
    { command: path.join(folder, 'postgres'), args, user, ready: 'ready to accept', stopSignal: 'SIGQUIT' },
    data,
  );
  await child.ready;
  return {
    url: `postgres://jmskit@127.0.0.1:${port}/postgres`,
    dispose: () => child.stop().then(() => rm(data, { recursive: true, force: true })),
  };
}
