import { existsSync } from 'node:fs';
import { mkdir, realpath, rename, rm } from 'node:fs/promises';
import path from 'node:path';
import type { Queryable } from '../../database/client.js';
import { requirePeer } from '../../support/optional-peer.js';
import { lockFolder } from './folder-lock.js';

export interface OpenDatabase {
  readonly database: Queryable;
  readonly close: () => Promise<void>;
}

/** PGlite in a folder. It has no lock of its own, and two processes would corrupt it. */
export async function openEmbedded(folder: string): Promise<OpenDatabase> {
  const { PGlite } = requirePeer(
    '@electric-sql/pglite',
    'The embedded database',
  ) as typeof import('@electric-sql/pglite');
  await mkdir(folder, { recursive: true });
  const home = await realpath(folder);
  const unlock = await lockFolder(home);
  try {
    const data = path.join(home, 'pglite');
    const draft = path.join(home, 'pglite.new');
    if (!existsSync(data)) {
      // So that a process that is killed meanwhile leaves no half of a database.
      await rm(draft, { recursive: true, force: true });
      await (await PGlite.create(draft)).close();
      await rename(draft, data);
    }
    const database = await PGlite.create(data);
    return { database, close: () => database.close().finally(unlock) };
  } catch (error) {
    unlock();
    throw error;
  }
}
