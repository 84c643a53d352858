// An operator that runs as a service account, with only the rights that a test grants it.
import { clusterFile, serviceAccountToken } from "./kube.mjs";
import { tempFile } from "./processes.mjs";
import { SYSTEM, object } from "./resources.mjs";

const RBAC = "rbac.authorization.k8s.io";

/** Lets the service account `operator` use these resources, in one namespace or in all. */
export function grant(namespace, name, resources, verbs = ["*"]) {
  const kind = namespace ? "Role" : "ClusterRole";
  const subjects = [{ kind: "ServiceAccount", namespace: SYSTEM, name: "operator" }];
  return [
    object(`${RBAC}/v1`, kind, `${namespace}/${name}`, { rules: [{ apiGroups: ["*"], resources, verbs }] }),
    object(`${RBAC}/v1`, `${kind}Binding`, `${namespace}/${name}`, {
      roleRef: { apiGroup: RBAC, kind, name },
      subjects,
    }),
  ];
}

/** The path of a kubeconfig for a service account of the install namespace. */
export async function kubeconfigOf(name) {
  const bearer = await serviceAccountToken(SYSTEM, name);
  return tempFile(clusterFile("admin.kubeconfig").replace(/user: \{client.*\}\}/, `user: {token: ${bearer}}}`));
}
