import { JmsError } from '../index.js';
import type { Rules } from '../support/options.js';
import {
  READ_COMMITTED,
  identifier,
  identifierRule,
  inTransaction,
  rowsOf,
  sqlStateOf,
  type Queryable,
} from './client.js';

/** Where the tables of jmskit are. */
export interface TableOptions {
  /** The database schema that holds the tables. Default: the first on the connection's search path. */
  readonly schema?: string;
}

export const TABLE_RULES: Rules<TableOptions> = { schema: identifierRule };

/** The key of the advisory lock that serializes migrations: `jmskit` in ASCII. */
const MIGRATION_LOCK = 0x6a6d736b6974;
const UNDEFINED_TABLE = '42P01';

export const tableNamed = (name: string, { schema }: TableOptions): string =>
  `${schema === undefined ? '' : `${identifier(schema)}.`}jmskit_${name}`;

interface Versioned {
  readonly versions: string;
}

/** Creates, upgrades and checks the version of the tables of one component, such as `outbox` or `batch`. */
export class SchemaMigrator<Tables extends Versioned> {
  readonly #component: string;
  readonly #migrations: readonly ((tables: Tables) => string[])[];

  /**
   * Each entry of `migrations` gives the statements that lead to the next version. Append entries, and never change
   * one.
   */
  constructor(component: string, migrations: readonly ((tables: Tables) => string[])[]) {
    this.#component = component;
    this.#migrations = migrations;
  }

  get version(): number {
    return this.#migrations.length;
  }

  versionQuery({ versions }: Tables): string {
    return `SELECT version FROM ${versions} WHERE component = '${this.#component}'`;
  }

  /**
   * A rejection handler for jmskit's own statements. It replaces the driver's error for a missing table with one that
   * names the remedy, and rethrows any other error unchanged.
   */
  readonly explainMissingTables = (error: unknown): never => {
    throw sqlStateOf(error) === UNDEFINED_TABLE ? this.#wrongVersion(0, error) : error;
  };

  async requireCurrentVersion(client: Queryable, tables: Tables): Promise<void> {
    const found = await this.#versionOf(client, tables).catch(this.explainMissingTables);
    if (found !== this.version) throw this.#wrongVersion(found);
  }

  /** Brings the tables up to date. Any number of processes may migrate at once. */
  migrate(database: Queryable, tables: Tables, { schema }: TableOptions): Promise<void> {
    return inTransaction(database, (client) => this.#migrate(client, tables, schema), READ_COMMITTED);
  }

  async #migrate(client: Queryable, tables: Tables, schema: string | undefined): Promise<void> {
    await client.query(`SELECT pg_advisory_xact_lock(${MIGRATION_LOCK})::text`);
    // The schema and the table are looked up first, because `CREATE ... IF NOT EXISTS` needs the right to create even
    // when the object exists.
    const [found] = await rowsOf<{ has_schema: boolean; has_versions: boolean }>(
      client,
      'SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = $1) AS has_schema, to_regclass($2) IS NOT NULL AS has_versions',
      [schema ?? null, tables.versions],
    );
    if (schema !== undefined && !found?.has_schema) await client.query(`CREATE SCHEMA ${identifier(schema)}`);
    if (!found?.has_versions)
      await client.query(`CREATE TABLE ${tables.versions} (component text PRIMARY KEY, version integer NOT NULL)`);

    const version = await this.#versionOf(client, tables);
    if (version > this.version) throw this.#wrongVersion(version);
    if (version === this.version) return;
    for (const statement of this.#migrations.slice(version).flatMap((migration) => migration(tables)))
      await client.query(statement);
    await client.query(
      `INSERT INTO ${tables.versions} VALUES ($1, $2) ON CONFLICT (component) DO UPDATE SET version = excluded.version`,
      [this.#component, this.version],
    );
  }

  async #versionOf(client: Queryable, tables: Tables): Promise<number> {
    return (await rowsOf<{ version: number }>(client, this.versionQuery(tables)))[0]?.version ?? 0;
  }

  #wrongVersion(found: number, cause?: unknown): JmsError {
    const subject = `The tables of jmskit/${this.#component}`;
    if (found > this.version) {
      const problem = `${subject} have version ${found}, and this release knows up to ${this.version}.`;
      return new JmsError('ILLEGAL_STATE', `${problem} Upgrade jmskit.`);
    }
    const state = found === 0 ? 'are missing' : `have version ${found}, not ${this.version}`;
    return new JmsError('ILLEGAL_STATE', `${subject} ${state}. Run migrate() first, with the same 'schema'.`, {
      cause,
    });
  }
}
