# shellcheck shell=bash
# The local cluster's certificates and kubeconfigs.

# certificate NAME SUBJECT FLAG...
certificate() {
  openssl req -x509 -days 3650 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 \
    -keyout "$1.key" -out "$1.crt" -subj "$2" "${@:3}"
}

kubeconfig() {
  cat <<YAML
apiVersion: v1
kind: Config
current-context: treadle
contexts:
  - name: treadle
    context: {cluster: treadle, user: admin}
clusters:
  - name: treadle
    cluster:
      server: https://$1
      certificate-authority-data: $(base64 -w0 ca.crt)
users:
  - name: admin
    user:
      client-certificate-data: $(base64 -w0 admin.crt)
      client-key-data: $(base64 -w0 admin.key)
YAML
}

make_credentials() (
  cd "$state" || exit
  signed=(-CA ca.crt -CAkey ca.key -addext 'basicConstraints=critical,CA:FALSE')
  {
    certificate ca /CN=treadle-ca -addext keyUsage=critical,keyCertSign
    certificate admin /O=system:masters/CN=admin "${signed[@]}"
    certificate server /CN=apiserver "${signed[@]}" \
      -addext subjectAltName=IP:127.0.0.1,IP:10.244.0.1,IP:10.96.0.1,DNS:kubernetes.default.svc
    openssl genrsa -out accounts.key 2048
  } 2>openssl.log || die "openssl failed: see $state/openssl.log"
  kubeconfig "$control_plane_address:6443" >inside.kubeconfig
  kubeconfig "127.0.0.1:$(<port)" >outside.kubeconfig
)
