// The build turns import() into require() in every other file, but a user's module may have a top-level await.
export = (url: string): Promise<unknown> => import(url);
