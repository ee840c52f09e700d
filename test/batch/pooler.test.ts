import { defineJob, taskStep } from 'jmskit/batch';
import { expect, onTestFinished, test } from 'vitest';
import { findPgBouncer, startPgBouncer } from '../brokers/pgbouncer.js';
import { failureOf, gate, range, until } from '../support/async.js';
import { connectionString, newPool, setUp } from './subject.js';

test.runIf(connectionString && (findPgBouncer() || process.env.CI))(
  'behind PgBouncer in transaction mode, a job is locked while it runs, and free when it has failed or lost its lock',
  async () => {
    const pooler = await startPgBouncer(connectionString);
    onTestFinished(pooler.dispose);
    const pool = newPool({ connectionString: pooler.url });
    await Promise.all(range(4).map(() => pool.query('SELECT pg_sleep(0.1)')));
    const { jobs, another, table } = setUp({ open: () => newPool({ connectionString: pooler.url }) });
    let mayEnd;
    const job = defineJob('j', {
      steps: () => taskStep('s', () => mayEnd.opened.then(() => Promise.reject(new Error('no')))),
    });
    const holders = async () =>
      (
        await pool.query(
          `SELECT pid, backend_xmin FROM pg_locks JOIN pg_stat_activity USING (pid)
           WHERE locktype = 'advisory' AND classid = $1::regclass`,
          [table('jmskit_job_instances')],
        )
      ).rows;

    for (const launcher of [jobs, another(), jobs]) {
      mayEnd = gate();
      const id = await launcher.launch(job);
      expect(await failureOf(another().launch(job))).toMatchObject({ code: 'IN_USE' });
      expect(await holders()).toMatchObject([{ backend_xmin: null }]);
      mayEnd.open();
      expect([(await launcher.wait(id)).status, await holders()]).toEqual(['failed', []]);
    }

    mayEnd = gate();
    const id = await jobs.launch(job);
    await pool.query('SELECT pg_terminate_backend($1)', [(await holders())[0].pid]);
    await until(() => jobs.describeExecution(id)).toMatchObject({ status: 'interrupted' });
    mayEnd.open();
  },
);
