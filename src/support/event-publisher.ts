import { reasonOf } from './errors.js';
import { checkValue, is } from './options.js';
import { printable, truncate } from './text.js';

/** `console`, pino and winston all fit. */
export interface Logger {
  warn(line: string): void;
  error(line: string): void;
}

export const loggerRule = is.objectWith('warn', 'error');

type Line = readonly [level: keyof Logger, text: string];

/** What the log says of each event, if anything. */
export type LogLines<Events> = { readonly [Name in keyof Events]: (event: Events[Name]) => Line | undefined };

type Listener = (event: never) => unknown;

/** Tells event listeners and the log. A listener that fails cannot disturb the work that raised the event. */
export class EventPublisher<Events> {
  readonly #lines: LogLines<Events>;
  readonly #logger: Logger | undefined;
  readonly #call: (listener: () => unknown) => unknown;
  /** For each event, its listeners and whether each is for one time only. */
  readonly #listeners = new Map<keyof Events, Map<Listener, boolean>>();

  constructor(lines: LogLines<Events>, logger: Logger | undefined, call = (listener: () => unknown) => listener()) {
    this.#lines = lines;
    this.#logger = logger;
    this.#call = call;
  }

  add(event: keyof Events, listener: Listener, once: boolean): void {
    checkValue('The name of an event', event, is.oneOf(...Object.keys(this.#lines)));
    checkValue('An event listener', listener, is.function);
    this.#listeners.set(event, new Map(this.#listeners.get(event)).set(listener, once));
  }

  remove(event: keyof Events, listener: Listener): void {
    this.#listeners.get(event)?.delete(listener);
  }

  emit<Name extends keyof Events & string>(name: Name, event: Events[Name]): void {
    const listeners = [...(this.#listeners.get(name) ?? [])];
    // Without a logger, only what nobody listens for goes to the console.
    if (this.#logger !== undefined || listeners.length === 0) this.#log(this.#lines[name](event));
    for (const [listener, once] of listeners) {
      if (once) this.remove(name, listener);
      new Promise((resolve) => resolve(this.#call(() => listener(event as never)))).catch((error: unknown) =>
        this.#log(['error', `A listener for the event '${name}' failed: ${reasonOf(error)}`]),
      );
    }
  }

  warn(text: string): void {
    this.#log(['warn', text]);
  }

  #log(line: Line | undefined): void {
    if (line === undefined) return;
    try {
      (this.#logger ?? console)[line[0]](`jmskit: ${printable(truncate(line[1], 2000))}`);
    } catch {
      // A broken logger leaves nowhere to say so, and must not cost a message.
    }
  }
}
