// Compares two API reports. Assignability alone would miss much: an optional member may vanish and a method's parameter
// may narrow without an error. So this walks both sets of types in step, and asks the compiler about the leaves.
import ts from 'typescript';
import { compile } from './compile.js';
import { parseReport } from './report.js';

/** Users pass these back to the package, but only the package makes them, so they may gain required members. */
const MADE_BY_THE_PACKAGE = new Set([
  ...['Jms', 'MessageListenerContainer', 'Connection', 'JmsError', 'TypedValue', 'PushEndpoint'],
  ...['ListenerContext', 'HandleCall', 'SendCall'],
  ...['ConnectOptions', 'SubscribeOptions', 'OutgoingMessage', 'Deadline'],
  ...['Job', 'Step', 'Parallel', 'Branch', 'StepContext'],
]);

/** A result's union may not grow, since that breaks an exhaustive switch. Only the list of error codes is open. */
const OPEN_UNION = /Error\.code$/;

/**
 * A type is an `input` where a program supplies it, and an `output` where it gets it. The parameters of a function have
 * the opposite role to the function. An `unknown` role only forbids removing and narrowing, as every role does.
 */
const OPPOSITE = { input: 'output', output: 'input', unknown: 'unknown' };

/** A generic type can mention itself with ever longer arguments, as a chain of `process()` calls does. */
const MAX_NESTING = 2;

const isOptional = (symbol) => Boolean(symbol.flags & ts.SymbolFlags.Optional);
const isReadonly = ({ valueDeclaration }) =>
  Boolean(valueDeclaration && ts.getCombinedModifierFlags(valueDeclaration) & ts.ModifierFlags.Readonly);
const partsOf = (type) => (type.isUnion() ? type.types : [type]);
const isStructured = (type) =>
  Boolean(type.flags & ts.TypeFlags.Object) || (type.isIntersection() && type.types.every(isStructured));
const isNamed = (symbol) => symbol?.flags & (ts.SymbolFlags.Interface | ts.SymbolFlags.Class);
const nameOf = (type) => type.aliasSymbol?.name ?? (isNamed(type.symbol) ? type.symbol.name : undefined);
const isCallable = (type) => type.getCallSignatures().length > 0;

/** The members of a union that may stand for a released one. An object's namesakes come before all others. */
function counterpartsOf(part, union) {
  const alike = partsOf(union).filter(
    (other) => isStructured(other) === isStructured(part) && isCallable(other) === isCallable(part),
  );
  const namesakes = alike.filter((other) => nameOf(other) === nameOf(part));
  return isStructured(part) && namesakes.length > 0 ? namesakes : alike;
}

/** Each method returns a list of what breaks between a released type and the current one. */
class TypeComparer {
  #checker;
  #results = new Map();
  /** The symbols of the types that are being compared, outermost first. */
  #enclosing = [];

  constructor(checker) {
    this.#checker = checker;
  }

  compare(released, current, role, path) {
    if (released === current) return [];
    if (released.isUnion() || current.isUnion()) return this.#unions(released, current, role, path);
    if (isStructured(released) && isStructured(current)) return this.#objects(released, current, role, path);
    if (released.flags & current.flags & ts.TypeFlags.IndexedAccess) {
      return this.compare(released.objectType, current.objectType, role, path);
    }
    return this.#leavesFit(released, current, role) ? [] : [this.#changed(released, current, path)];
  }

  typeParameters(released = [], current = [], path) {
    const constraintOf = (type) => {
      const node = ts.getEffectiveConstraintOfTypeParameter(type.symbol.declarations[0]);
      return node ? this.#checker.getTypeFromTypeNode(node) : this.#checker.getUnknownType();
    };
    const problems = released.flatMap((parameter, index) => {
      const where = `${path}<${parameter.symbol.name}>`;
      if (current[index] === undefined) return `${where} is gone`;
      const constraints = this.compare(constraintOf(parameter), constraintOf(current[index]), 'input', where);
      if (!parameter.getDefault()) return constraints;
      if (!current[index].getDefault()) return `${where} has lost its default`;
      return [...constraints, ...this.compare(parameter.getDefault(), current[index].getDefault(), 'output', where)];
    });
    const added = current.slice(released.length).filter((parameter) => !parameter.getDefault());
    return [...problems, ...added.map(({ symbol }) => `${path}<${symbol.name}> is new and required`)];
  }

  #text(type) {
    return this.#checker.typeToString(type, undefined, ts.TypeFormatFlags.NoTruncation);
  }

  #changed(released, current, path) {
    return `${path} was ${this.#text(released)}, and is ${this.#text(current)}`;
  }

  /** The compiler cannot relate the type parameters of two declarations, so a type that depends on one is compared as text. */
  #leavesFit(released, current, role) {
    if (this.#text(released) === this.#text(current)) return true;
    const isAssignable = (from, to) => this.#checker.isTypeAssignableTo(from, to);
    return isAssignable(released, current) && (role !== 'output' || isAssignable(current, released));
  }

  #unions(released, current, role, path) {
    const matched = new Set();
    const problems = partsOf(released).flatMap((part) => {
      const alike = counterpartsOf(part, current);
      const { candidate, found } = this.#bestOf(alike, (other) => this.compare(part, other, role, path));
      matched.add(candidate);
      if (found?.length === 0 || (found && isStructured(part))) return found;
      return `${path} has lost ${this.#text(part)}`;
    });
    if (role !== 'output' || OPEN_UNION.test(path)) return problems;
    const added = partsOf(current).filter((part) => !matched.has(part));
    return [...problems, ...added.map((part) => `${path} may now be ${this.#text(part)}`)];
  }

  /** The candidate with the fewest problems. */
  #bestOf(candidates, compareWith) {
    let best = { candidate: undefined, found: undefined };
    for (const candidate of candidates) {
      const found = compareWith(candidate);
      if (best.found === undefined || found.length < best.found.length) best = { candidate, found };
      if (found.length === 0) break;
    }
    return best;
  }

  #objects(released, current, givenRole, givenPath) {
    const role = givenRole === 'input' && MADE_BY_THE_PACKAGE.has(nameOf(released)) ? 'output' : givenRole;
    const isContainer = this.#areContainers(released, current);
    const path = isContainer || released.aliasTypeArguments ? givenPath : (nameOf(released) ?? givenPath);
    const key = `${released.id} ${current.id} ${role}`;
    if (this.#results.has(key)) return this.#results.get(key);
    const isGeneric = !isContainer && released.objectFlags & ts.ObjectFlags.Reference && released.symbol;
    if (isGeneric && this.#enclosing.filter((symbol) => symbol === released.symbol).length >= MAX_NESTING) return [];

    // A type that mentions itself finds this entry. Its problems are reported by the outer comparison.
    this.#results.set(key, []);
    this.#enclosing.push(released.symbol);
    const found = isContainer
      ? this.#containers(released, current, role, path)
      : this.#shapes(released, current, role, path);
    this.#enclosing.pop();
    const problems = [...new Set(found)];
    this.#results.set(key, problems);
    return problems;
  }

  #shapes(released, current, role, path) {
    return [
      ...this.#members(released, current, role, path),
      ...this.#indexSignatures(released, current, role, path),
      ...this.#overloads(released.getCallSignatures(), current.getCallSignatures(), role, path),
      ...this.#overloads(released.getConstructSignatures(), current.getConstructSignatures(), role, `new ${path}`),
    ];
  }

  /** Arrays, promises and the other generic types that both reports take from the same library. */
  #areContainers(released, current) {
    if (this.#checker.isArrayType(released) && this.#checker.isArrayType(current)) return true;
    return Boolean(released.objectFlags & ts.ObjectFlags.Reference) && released.target === current.target;
  }

  /** The contents have the role of the container. */
  #containers(released, current, role, path) {
    const currentArguments = this.#checker.getTypeArguments(current);
    const problems = this.#checker
      .getTypeArguments(released)
      .flatMap((argument, index) => this.compare(argument, currentArguments[index], role, path));
    const brokenBy = { input: 'Array', output: 'ReadonlyArray' };
    const isBroken = released.target !== current.target && current.symbol.name === brokenBy[role];
    return isBroken ? [...problems, this.#changed(released, current, path)] : problems;
  }

  #members(released, current, role, path) {
    const checker = this.#checker;
    const remaining = new Map(current.getProperties().map((member) => [member.escapedName, member]));
    const problems = released.getProperties().flatMap((member) => {
      const where = `${path}.${member.name}`;
      const counterpart = remaining.get(member.escapedName);
      remaining.delete(member.escapedName);
      if (counterpart === undefined) return `${where} is gone`;
      if (isOptional(member) && !isOptional(counterpart)) return `${where} is no longer optional`;
      if (role === 'output' && !isOptional(member) && isOptional(counterpart)) return `${where} may now be missing`;
      if (role === 'output' && !isReadonly(member) && isReadonly(counterpart)) return `${where} is now read-only`;
      return this.compare(checker.getTypeOfSymbol(member), checker.getTypeOfSymbol(counterpart), role, where);
    });
    const required = role === 'input' ? [...remaining.values()].filter((member) => !isOptional(member)) : [];
    return [...problems, ...required.map(({ name }) => `${path}.${name} is new and required`)];
  }

  #indexSignatures(released, current, role, path) {
    const signatures = this.#checker.getIndexInfosOfType(released);
    // A mapped type over a type parameter shows neither members nor an index signature.
    const isOpaque =
      released.objectFlags & ts.ObjectFlags.Mapped && signatures.length + released.getProperties().length === 0;
    if (isOpaque) return this.#text(released) === this.#text(current) ? [] : [this.#changed(released, current, path)];
    return signatures.flatMap(({ keyType, type }) => {
      const where = `${path}[${this.#text(keyType)}]`;
      const counterpart = this.#checker.getIndexInfosOfType(current).find((other) => other.keyType === keyType);
      return counterpart ? this.compare(type, counterpart.type, role, where) : `${where} is gone`;
    });
  }

  #overloads(released, current, role, path) {
    return released.flatMap((signature) => {
      const { found } = this.#bestOf(current, (candidate) => this.#signatures(signature, candidate, role, path));
      return found ?? `${path} can no longer be called`;
    });
  }

  #signatures(released, current, role, path) {
    const checker = this.#checker;
    const isRequired = ({ valueDeclaration: node }) => !node.dotDotDotToken && !checker.isOptionalParameter(node);
    const parameters = released.parameters.flatMap((parameter, index) => {
      const where = `${path}(${parameter.name})`;
      const counterpart = current.parameters[index];
      if (counterpart === undefined) return `${where} is gone`;
      if (!isRequired(parameter) && isRequired(counterpart)) return `${where} is no longer optional`;
      return this.compare(
        checker.getTypeOfSymbol(parameter),
        checker.getTypeOfSymbol(counterpart),
        OPPOSITE[role],
        where,
      );
    });
    // A program's own function may ignore a new parameter, but its calls cannot supply one.
    const added = role === 'output' ? current.parameters.slice(released.parameters.length).filter(isRequired) : [];
    const isGuardLost = checker.getTypePredicateOfSignature(released) && !checker.getTypePredicateOfSignature(current);
    return [
      ...this.typeParameters(released.typeParameters, current.typeParameters, path),
      ...parameters,
      ...added.map(({ name }) => `${path}(${name}) is new and required`),
      ...(isGuardLost ? [`${path}() is no longer a type guard`] : []),
      ...this.compare(released.getReturnType(), current.getReturnType(), role, `${path}()`),
    ];
  }
}

/** What a program that was written against the released report would miss in the current one. */
export function breakingChanges(releasedReport, currentReport) {
  const released = parseReport(releasedReport, 'released');
  const current = parseReport(currentReport, 'current');
  const { checker, fileNamed, errors } = compile(
    Object.fromEntries([...released, ...current].map(({ fileName, source }) => [fileName, source])),
  );
  if (errors.length > 0) throw new Error(`A report does not compile:\n${errors.join('\n')}`);

  const comparer = new TypeComparer(checker);
  const declaredIn = ({ fileName }) => {
    const symbols = checker.getExportsOfModule(checker.getSymbolAtLocation(fileNamed(fileName)));
    const resolve = (symbol) => (symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol);
    return new Map(symbols.map((symbol) => [symbol.name, resolve(symbol)]));
  };
  const typeParametersOf = (symbol) =>
    symbol.declarations[0].typeParameters?.map((node) => checker.getTypeAtLocation(node));

  function* compareSubpath(before, after) {
    const currentSymbols = declaredIn(after);
    for (const [name, symbol] of declaredIn(before)) {
      const counterpart = currentSymbols.get(name);
      if (before.exports.includes(name) && !after.exports.includes(name)) {
        yield `${before.subpath} no longer exports ${name}`;
      } else if (before.values.includes(name) && !after.values.includes(name)) {
        yield `${before.subpath} no longer exports ${name} as a value`;
      } else if (before.values.includes(name)) {
        yield* comparer.compare(checker.getTypeOfSymbol(symbol), checker.getTypeOfSymbol(counterpart), 'output', name);
      }
      // The values lead to every type in its real role. A type that is not exported may have been renamed.
      if (counterpart === undefined || !(symbol.flags & ts.SymbolFlags.Type)) continue;
      const [was, is] = [symbol, counterpart].map((each) => checker.getDeclaredTypeOfSymbol(each));
      yield* comparer.compare(was, is, 'unknown', name);
      yield* comparer.typeParameters(typeParametersOf(symbol), typeParametersOf(counterpart), name);
    }
  }

  const problems = released.flatMap((before) => {
    const after = current.find(({ subpath }) => subpath === before.subpath);
    return after ? [...compareSubpath(before, after)] : `${before.subpath} is gone`;
  });
  return [...new Set(problems)];
}
