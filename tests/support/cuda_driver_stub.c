/* Stands in for libcuda.so.1, to see what NVIDIA's real bindings hand to the driver. Signatures follow cuda.h. */
#include <dlfcn.h>
#include <stdio.h>
#include <string.h>

int cuInit(unsigned flags) { return printf("init %u\n", flags), 0; }
int cuGetExportTable(const void** table, const void* id) { return 801; } /* NVRTC asks, for its own cache */
int cuDriverGetVersion(int* version) { return *version = 13000, 0; }
int cuDeviceGet(int* device, int ordinal) { return *device = 40 + ordinal, 0; }
int cuDevicePrimaryCtxRetain(void** context, int device) { return *context = (void*)(device + 100L), 0; }
int cuCtxPushCurrent(void* context) { return printf("push %ld\n", (long)context), 0; }
int cuCtxPopCurrent(void** context) { return *context = 0, puts("pop"), 0; }
int cuModuleLoadData(void** module, const void* image) { return *module = (void*)7L, printf("load %.3s\n", (const char*)image + 1), 0; }
int cuModuleGetFunction(void** function, void* module, const char* name) {
  return *function = (void*)8L, printf("function %ld %s\n", (long)module, name), 0;
}
int cuDeviceGetAttribute(int* value, int attribute, int device) {
  *value = attribute == 16 ? 108 : attribute == 95; /* multiprocessors; cooperative launches */
  return printf("device %d attribute %d\n", device, attribute), 0;
}
int cuFuncGetAttribute(int* value, int attribute, void* function) {
  return *value = 24, printf("function %ld attribute %d\n", (long)function, attribute), 0;
}
int cuOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, void* function, int threads, size_t shared) {
  return *blocks = 2, printf("occupancy %ld threads %d shared %zu\n", (long)function, threads, shared), 0;
}
int cuLaunchKernel(void* function, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by, unsigned bz,
                   unsigned shared, void* stream, void** parameters, void** extra) {
  const long* fields = parameters[0];
  printf("launch %ld grid %u %u %u block %u %u %u shared %u stream %ld members %ld show %ld extra %ld\n", (long)function, gx,
         gy, gz, bx, by, bz, shared, (long)stream, fields[16], fields[24], (long)extra);
  return 0;
}
int cuLaunchCooperativeKernel(void* function, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by, unsigned bz,
                              unsigned shared, void* stream, void** parameters) {
  if (gx * gy * gz > 2 * 108) return 720;
  return printf("cooperative "), cuLaunchKernel(function, gx, gy, gz, bx, by, bz, shared, stream, parameters, 0);
}
int cuGetProcAddress_v2(const char* name, void** address, int version, unsigned long long flags, int* status) {
  *address = dlsym(dlopen("libcuda.so.1", RTLD_NOW), name);
  if (status) *status = !*address;
  return 0;
}
