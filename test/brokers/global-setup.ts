import type { TestProject } from 'vitest/node';
import { TARGETS, urlVariable, type ServerName } from './catalog.js';
import { BrokerServer, isManaged } from './server.js';

// The projects of one server share it. The map is global because Vitest loads this file afresh for each project.
const SERVERS = Symbol.for('jmskit.servers');
globalThis[SERVERS] ??= new Map();
const running: Map<string, BrokerServer> = globalThis[SERVERS];

export async function sharedServer(name: ServerName) {
  const server = running.get(name) ?? (await BrokerServer.start(name, { managed: isManaged(name) }));
  running.set(name, server);
  return server;
}

/** Starts the server behind a project's target, and tells its tests where that is. */
export default async function setup(project: TestProject) {
  const { target } = project.getProvidedContext();
  const ownUrl = process.env[urlVariable(target)];
  if (ownUrl) return project.provide('url', ownUrl);
  const server = await sharedServer(TARGETS[target].server);
  project.provide('url', server.url(target));
  project.provide('ports', server.ports);
  return () => server.dispose();
}
