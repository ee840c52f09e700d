// How to run a private PgBouncer, in transaction mode, in front of a test's PostgreSQL.
import { existsSync } from 'node:fs';
import { chmod, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { Child } from './child.js';
import { freePort } from './ports.js';
import { user } from './postgres.js';

export const findPgBouncer = () =>
  [...(process.env.PATH ?? '').split(path.delimiter), '/usr/sbin']
    .map((folder) => path.join(folder, 'pgbouncer'))
    .find((file) => existsSync(file));

export async function startPgBouncer(serverUrl: string) {
  const server = new URL(serverUrl);
  const port = await freePort();
  const folder = await mkdtemp(path.join(tmpdir(), 'jmskit-pgbouncer-'));
  await chmod(folder, 0o755);
  const settings = [
    '[databases]',
    `postgres = host=127.0.0.1 port=${server.port} user=${server.username}`,
    '[pgbouncer]',
    'listen_addr = 127.0.0.1',
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_type = any',
    'pool_mode = transaction',
    // Each transaction then gets another server connection, as under load.
    'server_round_robin = 1',
  ];
  await writeFile(path.join(folder, 'pgbouncer.ini'), `${settings.join('\n')}\n`);
  const child = new Child(
    { command: findPgBouncer(), args: ['pgbouncer.ini'], user, ready: 'process up', stopSignal: 'SIGKILL' },
    folder,
  );
  await child.ready;
  return {
    url: `postgres://${server.username}@127.0.0.1:${port}/postgres`,
    dispose: () => child.stop().then(() => rm(folder, { recursive: true })),
  };
}
