/** Splits a list into runs of neighbours. An item joins the run before it if `continues` says so. */
export function runsOf<T>(items: readonly T[], continues: (run: readonly T[], next: T) => boolean): T[][] {
  const runs: T[][] = [];
  for (const item of items) {
    const run = runs.at(-1);
    if (run !== undefined && continues(run, item)) run.push(item);
    else runs.push([item]);
  }
  return runs;
}
