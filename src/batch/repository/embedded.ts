import { existsSync } from 'node:fs';
import { mkdir, realpath, rename, rm } from 'node:fs/promises';
import path from 'node:path';
import type { Queryable } from '../../database/client.js';
import { isBundled } from '../../support/bundling.js';
import { reasonOf } from '../../support/errors.js';
import { loadExternalPeer, notExternalError } from '../../support/optional-peer.js';
import { lockFolder } from './folder-lock.js';

export interface OpenDatabase {
  readonly database: Queryable;
  readonly close: () => Promise<void>;
}

const PGLITE = { name: '@electric-sql/pglite', feature: 'The embedded database' };

/** Bundlers let a package be absent only if its import() stands in a try block. */
async function importPglite() {
  try {
    return await import('@electric-sql/pglite');
  } catch (error) {
    return Promise.reject(error);
  }
}

/**
 * Opens PGlite in a folder. The folder is locked, because PGlite has no lock and two processes would corrupt its data.
 */
export async function openEmbedded(folder: string): Promise<OpenDatabase> {
  const { PGlite } = await loadExternalPeer(PGLITE, importPglite);
  await mkdir(folder, { recursive: true });
  const realFolder = await realpath(folder);
  const unlock = await lockFolder(realFolder);
  try {
    const data = path.join(realFolder, 'pglite');
    const staging = path.join(realFolder, 'pglite.new');
    if (!existsSync(data)) {
      // The database is created under another name and then renamed, so that a killed process leaves no partial
      // database.
      await rm(staging, { recursive: true, force: true });
      await (await PGlite.create(staging)).close();
      await rename(staging, data);
    }
    const database = await PGlite.create(data);
    return { database, close: () => database.close().finally(unlock) };
  } catch (error) {
    unlock();
    throw isBundled() && /ENOENT|Invalid URL/.test(reasonOf(error)) ? notExternalError(PGLITE, error) : error;
  }
}
