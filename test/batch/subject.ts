import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { PGlite } from '@electric-sql/pglite';
import { createJobs, defineJob } from 'jmskit/batch';
import pg from 'pg';
import { inject, onTestFinished } from 'vitest';
import { collect } from '../support/async.js';
import { closeLater } from '../support/clients.js';

export const connectionString = inject('databaseUrl');

let embedded;
/** One for all the files of a process, as it takes seconds to create. */
function pglite() {
  embedded ??= new PGlite();
  return embedded;
}

export function newPool(options) {
  const pool = new pg.Pool({ connectionString, ...options }).on('error', () => undefined);
  onTestFinished(() => pool.end());
  return pool;
}

export const DATABASES = { PGlite: pglite, ...(connectionString && { PostgreSQL: newPool }) };

/** Tables for one test. The schema's name shows that it stays a name. `another` is as a second process would be. */
export function setUp({ open = connectionString ? newPool : pglite, ...options } = {}) {
  const schema = `a "b"; é ${randomUUID()}`;
  const log = [];
  const logger = { warn: (line) => log.push(line), error: (line) => log.push(line) };
  const another = (more) => closeLater(createJobs({ database: open(), schema, logger, ...options, ...more }));
  const jobs = another();
  const table = (name) => `"${schema.replaceAll('"', '""')}".${name}`;
  const run = async (job, parameters) => jobs.wait(await jobs.launch(job, parameters));
  return {
    ...{ jobs, another, schema, table, log, run },
    runSteps: (steps) => run(defineJob(`job-${randomUUID()}`, { steps: () => steps })),
    /** A table of numbers without a key, so that a second write would show. */
    async numbers(constraint = '') {
      await jobs.db.query(`CREATE TABLE ${table('numbers')} (n integer ${constraint})`);
      return async ({ db } = jobs) =>
        (await db.query(`SELECT n FROM ${table('numbers')} ORDER BY n`)).rows.map(({ n }) => n);
    },
  };
}

export function scratch() {
  const folder = mkdtempSync(path.join(tmpdir(), 'jmskit-batch-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export function fileWith(content, name = 'input.csv') {
  const file = path.join(scratch(), name);
  writeFileSync(file, content);
  return file;
}

export const countsOf = ({ steps }) => steps.at(-1).counts;

/** Throws the first `times` times that it is called. */
export function failing(times, error = new Error('Not yet')) {
  return () => {
    if (times <= 0) return;
    times--;
    throw error;
  };
}

export const untilAborted = (signal) =>
  new Promise((_, reject) =>
    signal.aborted ? reject(signal.reason) : signal.addEventListener('abort', () => reject(signal.reason)),
  );

/** The items, or the first problem with its line. */
export async function itemsOf(reader) {
  const pages = await collect(reader.pages({ position: undefined, size: 1_000 }, {}));
  const [bad] = pages.flatMap(({ unreadable }) => unreadable);
  if (bad) throw new Error(`Line ${bad.line}: ${bad.error.message}`);
  return pages.flatMap(({ items }) => items);
}
