// Locks a folder by listening on local sockets, because the operating system releases a socket when its process dies.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { rm } from 'node:fs/promises';
import { connect, createServer, type Server } from 'node:net';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { JmsError } from '../../index.js';
import { logIgnored } from '../../support/debug.js';
import { isObject } from '../../support/objects.js';
import { quote } from '../../support/text.js';

/** The operating system would truncate a longer socket path. */
const MAX_SOCKET_PATH = 100;

const isAddressInUse = (error: unknown) => isObject(error) && error.code === 'EADDRINUSE';

/** Resolves with a function that releases the lock. */
export async function lockFolder(folder: string): Promise<() => void> {
  const held: (Server | undefined)[] = [];
  const release = () => held.forEach((server) => server?.close());
  try {
    held.push(await lockByName(`jmskit-${createHash('sha256').update(folder).digest('hex').slice(0, 24)}`));
    held.push(await lockInFolder(folder));
    return release;
  } catch (cause) {
    release();
    if (!isAddressInUse(cause)) throw cause;
    const problem = `Another process has the embedded database in ${quote(folder)} open.`;
    throw new JmsError('IN_USE', `${problem} Wait for it to end, or use a PostgreSQL server.`, { cause });
  }
}

/** Listens on an abstract socket on Linux, on a named pipe on Windows, and on a socket file elsewhere. */
function lockByName(name: string): Promise<Server> {
  const address = { linux: `\0${name}`, win32: `\\\\.\\pipe\\${name}` }[process.platform as string];
  return address === undefined ? listenAtFile(path.join(tmpdir(), name)) : listenAt(address);
}

/**
 * Takes a second lock inside the folder, because containers that share the folder do not share abstract socket names.
 * This lock is optional, because not every file system can hold a socket.
 */
async function lockInFolder(folder: string): Promise<Server | undefined> {
  const file = path.join(folder, 'pglite.lock');
  if (process.platform !== 'linux' || Buffer.byteLength(file) > MAX_SOCKET_PATH) return undefined;
  return listenAtFile(file).catch((error: unknown) => {
    if (isAddressInUse(error)) throw error;
    logIgnored('creating a lock socket in the data folder', error);
    return undefined;
  });
}

async function listenAtFile(file: string): Promise<Server> {
  if (!(await isListening(file))) await rm(file, { force: true });
  return listenAt(file);
}

async function listenAt(address: string): Promise<Server> {
  const server = createServer((socket) => socket.destroy()).unref();
  await once(server.listen({ path: address, exclusive: true }), 'listening');
  return server;
}

async function isListening(address: string): Promise<boolean> {
  const socket = connect(address);
  try {
    await once(socket, 'connect');
    socket.destroy();
    return true;
  } catch (error) {
    logIgnored('probing a lock socket', error);
    return false;
  }
}
