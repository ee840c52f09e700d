import { SchemaMigrator, tableNamed, type TableOptions } from '../../database/schema-migrator.js';

export const tablesIn = (options: TableOptions) => ({
  versions: tableNamed('versions', options),
  instances: tableNamed('job_instances', options),
  executions: tableNamed('job_executions', options),
  steps: tableNamed('job_steps', options),
  skips: tableNamed('job_skips', options),
  workItems: tableNamed('job_shares', options),
});

export type Tables = ReturnType<typeof tablesIn>;

export const MIGRATOR = new SchemaMigrator<Tables>('batch', [
  ({ instances, executions, steps, skips, workItems }) => {
    const ofInstance = `instance_id integer NOT NULL REFERENCES ${instances} ON DELETE CASCADE`;
    const ofExecution = `execution_id bigint NOT NULL REFERENCES ${executions} ON DELETE CASCADE`;
    return [
      `CREATE TABLE ${instances} (id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY, uid uuid NOT NULL DEFAULT gen_random_uuid(),
        job text NOT NULL, key text NOT NULL, parameters text NOT NULL, UNIQUE (job, key))`,
      `CREATE TABLE ${executions} (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, ${ofInstance}, status text NOT NULL,
        is_stop_asked boolean NOT NULL DEFAULT false, failure text, launched_at timestamptz NOT NULL DEFAULT now(), ended_at timestamptz)`,
      `CREATE INDEX ON ${executions} (instance_id, id)`,
      `CREATE TABLE ${steps} (${ofExecution}, name text NOT NULL, status text NOT NULL, exit_status text, failure text,
        checkpoint text NOT NULL, version bigint NOT NULL DEFAULT 0, read bigint NOT NULL, filtered bigint NOT NULL,
        written bigint NOT NULL, skipped bigint NOT NULL, retries bigint NOT NULL, chunks bigint NOT NULL,
        started_at timestamptz NOT NULL DEFAULT clock_timestamp(), ended_at timestamptz, PRIMARY KEY (execution_id, name))`,
      `CREATE TABLE ${skips} (id bigint GENERATED ALWAYS AS IDENTITY, ${ofExecution}, step text NOT NULL, phase text NOT NULL,
        item text NOT NULL, line bigint, reason text NOT NULL, PRIMARY KEY (execution_id, id))`,
      `CREATE TABLE ${workItems} (id uuid PRIMARY KEY, turn bigint GENERATED ALWAYS AS IDENTITY, ${ofInstance}, step text NOT NULL,
        input text NOT NULL, checkpoint text NOT NULL, version bigint NOT NULL DEFAULT 0, starts integer NOT NULL DEFAULT 0, failure text)`,
      `CREATE INDEX ON ${workItems} (instance_id, step)`,
    ];
  },
  ({ instances, executions }) => [
    `ALTER TABLE ${instances} ADD run integer NOT NULL DEFAULT 1, DROP CONSTRAINT jmskit_job_instances_job_key_key,
      ADD UNIQUE (job, key, run)`,
    // An execution whose `parameters` are null has those of its instance.
    `ALTER TABLE ${executions} ADD parameters text, ADD chunk_sizes text NOT NULL DEFAULT '{}',
      ADD is_abandoned boolean NOT NULL DEFAULT false, ADD is_pruned boolean NOT NULL DEFAULT false`,
  ],
]);
