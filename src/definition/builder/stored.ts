type Primitive = string | number | boolean | null
type JsonValue = Primitive | readonly JsonValue[] | { readonly [key: string]: JsonValue | undefined }
type NotJson = bigint | symbol | ReadonlyMap<unknown, unknown> | ReadonlySet<unknown> | Method
type Method = (...values: never[]) => unknown

type StoredItem<T> = T extends undefined ? null : Stored<T>

/** A value as it comes back from storage: a `Date` is its ISO text, and an object has no methods. */
export type Stored<T> = unknown extends T
  ? T
  : T extends JsonValue | undefined
    ? T
    : T extends { toJSON(): infer Written }
      ? Stored<Written>
      : T extends NotJson
        ? never
        : T extends readonly unknown[]
          ? { -readonly [At in keyof T]: StoredItem<T[At]> }
          : T extends object
            ? {
                -readonly [Key in keyof T as [T[Key]] extends [Method] ? KeepAny<T[Key], Key> : Key]: Stored<
                  T[Key]
                >
              }
            : undefined

/** Keeps a field of type `any`, which is assignable to a method's type but is data. */
type KeepAny<T, Key> = unknown extends T ? Key : never

/** `T` with `never` in place of each part that JSON cannot hold. */
type Holdable<T> = unknown extends T
  ? T
  : T extends NotJson | RegExp | ArrayBufferView | ArrayBuffer | PromiseLike<unknown>
    ? never
    : T extends JsonValue | undefined | { toJSON(): unknown }
      ? T
      : T extends readonly (infer Item)[]
        ? readonly Holdable<Item>[]
        : T extends object
          ? { [Key in keyof T]: Holdable<T[Key]> }
          : T

/** A sentence for the compiler to show if JSON cannot hold a result, and otherwise `never`. See `Unless`. */
export type JsonFaultOf<T> = [T] extends [Holdable<T>]
  ? never
  : 'The result must be JSON, with no bigint, Map, Set, function or binary data'
