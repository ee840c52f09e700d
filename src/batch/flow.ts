import { invalidArgument } from '../support/errors.js';
import { getOwn, isObject } from '../support/objects.js';
import { checkValue, is } from '../support/options.js';
import { describeValue, quote } from '../support/text.js';
import { awaitAll } from './await-all.js';
import { StepError } from './failure.js';
import type { StepContext } from './steps/api.js';
import type { Step } from './steps/step.js';
import { FAILED } from './steps/run.js';
import { taskStep } from './steps/task.js';

interface Parallel {
  readonly kind: 'parallel';
  readonly flows: readonly Flow[];
}

interface Branch {
  readonly kind: 'branch';
  readonly step: Step;
  readonly routes: Readonly<Record<string, Flow>>;
}

/** The order of a job's steps. An array runs in sequence. */
export type Flow = Step | Parallel | Branch | readonly Flow[];

/** Runs the flows concurrently. If one fails, the others finish before the failure takes effect. */
export const parallel = (...flows: readonly Flow[]): Flow => ({ kind: 'parallel', flows });

/**
 * Runs `step`, and then the route that its exit status names. The route `*` matches any other status except `failed`. A
 * failed step fails the job unless there is a route named `failed`.
 */
export function branch(step: Step, routes: Readonly<Record<string, Flow>>): Flow {
  checkValue('The first argument of branch()', step, is.rule('a step', isStep));
  checkValue('The routes of branch()', routes, is.record);
  return { kind: 'branch', step, routes };
}

/** Runs the route that `decision` names. The choice is recorded as a step, so a restart takes the same route. */
export function decide<Route extends string>(
  name: string,
  decision: (context: StepContext) => NoInfer<Route> | Promise<NoInfer<Route>>,
  routes: Readonly<Record<Route, Flow>>,
): Flow {
  checkValue('A decision', decision, is.function);
  const choose = async (context: StepContext) => {
    const route = await decision(context);
    checkValue(`The result of the decision ${quote(name)}`, route, is.oneOf(...Object.keys(routes)));
    return route;
  };
  return branch(taskStep(name, choose), routes);
}

export const isStep = (value: unknown): value is Step => isObject(value) && value.kind === 'step';
const isSequence = (flow: Flow): flow is readonly Flow[] => Array.isArray(flow);

/** Collects and validates the steps of a flow, by name. A step may appear in several routes, and then runs once. */
export function stepsIn(flow: Flow, found = new Map<string, Step>()): Map<string, Step> {
  if (isSequence(flow)) for (const each of flow) stepsIn(each, found);
  else if (isStep(flow)) {
    if ((found.get(flow.name) ?? flow) !== flow) throw invalidArgument(`Two steps have the name ${quote(flow.name)}.`);
    found.set(flow.name, flow);
  } else if (!isObject(flow) || !('kind' in flow)) {
    const advice = is.objectWith('process', 'write').test(flow) ? ' A chunk step ends with write().' : '';
    throw invalidArgument(`A job's steps hold ${describeValue(flow)}, which is no step.${advice}`);
  } else stepsIn(flow.kind === 'parallel' ? flow.flows : [flow.step, Object.values(flow.routes)], found);
  return found;
}

/** Thrown after the failure of a step has been recorded. */
export class StepFailedError extends StepError {}

/** Runs the steps of a flow in their order. `runStep` resolves with the step's exit status. */
export async function runFlow(flow: Flow, runStep: (step: Step) => Promise<string>): Promise<void> {
  if (isSequence(flow)) for (const each of flow) await runFlow(each, runStep);
  else if (flow.kind === 'step') await runStep(flow);
  else if (flow.kind === 'parallel') {
    const running = flow.flows.map((each) => runFlow(each, runStep));
    await awaitAll(running, 'running a parallel flow');
  } else {
    const { step, routes } = flow;
    const status = await runStep(step).catch((error: unknown) =>
      error instanceof StepFailedError && getOwn(routes, FAILED) ? FAILED : Promise.reject(error),
    );
    const route = getOwn(routes, status) ?? getOwn(routes, '*');
    if (route === undefined)
      throw new StepError(`The step ${quote(step.name)} ended with ${quote(status)}, which has no route.`);
    await runFlow(route, runStep);
  }
}
