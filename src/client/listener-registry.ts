import type { DeclaredListener } from '../listener/decorator.js';
import { ListenerContainer, type ContainerHost } from '../listener/listener-container.js';
import { ListenerEndpoint, type EndpointServices } from '../listener/listener-endpoint.js';
import { listenerSettings, type ListenerSettings, type SettingsSources } from '../listener/settings.js';
import { changedOptions, hasTypes, haveSameSource, withHandler } from '../listener/shared-consumer.js';
import { JmsError, invalidArgument } from '../support/errors.js';
import { quote } from '../support/text.js';

export interface RegistryOptions {
  readonly sources: SettingsSources;
  readonly services: EndpointServices;
  readonly host: Omit<ContainerHost, 'remove'>;
  readonly maxConnections: number;
}

/** A listener as it will be once every handler of a call has passed its checks. */
interface PlannedListener {
  settings: ListenerSettings;
  container: ListenerContainer | undefined;
}

/** A client's listeners. A new handler gets a listener of its own, or joins the one whose consumer it shares. */
export class ListenerRegistry {
  readonly #options: RegistryOptions;
  #containers: ListenerContainer[] = [];

  constructor(options: RegistryOptions) {
    this.#options = options;
  }

  get containers(): readonly ListenerContainer[] {
    return this.#containers;
  }

  get settings(): ListenerSettings[] {
    return this.#containers.map(({ endpoint }) => endpoint.settings);
  }

  /**
   * Adds all handlers or none, and returns their containers. `check` gets the settings that all listeners would then have,
   * and may throw.
   */
  add(declared: readonly DeclaredListener[], check: (all: readonly ListenerSettings[]) => void): ListenerContainer[] {
    const listeners: PlannedListener[] = this.#containers.map((container) => ({
      settings: container.endpoint.settings,
      container,
    }));
    const steps = declared.map(({ destination, options, handler }) => {
      const listener = this.#plan(listeners, listenerSettings(destination, options, this.#options.sources));
      return { listener, settings: listener.settings, handler };
    });
    check(listeners.map(({ settings }) => settings));
    const containers = steps.map(({ listener, settings, handler }) => {
      listener.container?.addHandler(settings, handler);
      listener.container ??= this.#createContainer(new ListenerEndpoint(settings, handler, this.#options.services));
      return listener.container;
    });
    return [...new Set(containers)];
  }

  #plan(listeners: PlannedListener[], settings: ListenerSettings): PlannedListener {
    if (settings.subscribing.noLocal && this.#options.maxConnections > 1)
      throw invalidArgument("'noLocal' knows only its own connection's messages, so it needs 'maxConnections: 1'.");
    const [shared, rival] = listeners.filter(
      (other) => haveSameSource(other.settings, settings) && (hasTypes(other.settings) || hasTypes(settings)),
    );
    if (shared === undefined) {
      const listener = { settings, container: undefined };
      listeners.push(listener);
      return listener;
    }
    // Two listeners without types would both become the fallback, which this refuses.
    if (rival !== undefined) withHandler(shared.settings, rival.settings);
    const merged = withHandler(shared.settings, settings);
    const [changed] = shared.container?.usesItsSettings ? changedOptions(shared.settings, merged) : [];
    if (changed !== undefined) {
      const problem = `The handler ${quote(settings.name)} would change the option '${changed}' of the running listener ${quote(merged.name)}.`;
      throw new JmsError('ILLEGAL_STATE', `${problem} Add it before the listener starts.`);
    }
    shared.settings = merged;
    return shared;
  }

  #createContainer(endpoint: ListenerEndpoint): ListenerContainer {
    const container = new ListenerContainer(endpoint, {
      ...this.#options.host,
      remove: () => {
        this.#containers = this.#containers.filter((each) => each !== container);
      },
    });
    this.#containers.push(container);
    return container;
  }
}
