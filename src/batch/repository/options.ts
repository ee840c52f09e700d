import type { Queryable } from '../../database/client.js';
import type { TableOptions } from '../../database/schema-migrator.js';

/** Where the records of jobs are kept. */
export interface RepositoryOptions extends TableOptions {
  /** A `postgres://` URL, a `Pool` of `pg`, or PGlite. Default: PGlite in `dataFolder`. */
  readonly database?: string | Queryable | undefined;
  /** Where the embedded database is kept, for one process at a time. Default: `jmskit-data`. */
  readonly dataFolder?: string | undefined;
}
