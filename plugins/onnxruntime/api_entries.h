// The entries of ONNX Runtime's C API that we use, as X(index, result, name, parameters).
// The API's tables only grow, so an index never changes. tests/cpp/check_ort_api.cpp holds each
// index and type to the real header.
#pragma once

// clang-format off
#define MTU_ORT_FUNCTIONS(X)                                                                       \
  X(0, OrtStatus*, CreateStatus, (OrtErrorCode, const char*))                                      \
  X(2, const char*, GetErrorMessage, (const OrtStatus*))                                           \
  X(3, OrtStatus*, CreateEnv, (OrtLoggingLevel, const char*, OrtEnv**))                            \
  X(8, OrtStatus*, CreateSessionFromArray,                                                         \
    (const OrtEnv*, const void*, size_t, const OrtSessionOptions*, OrtSession**))                  \
  X(9, OrtStatus*, Run, (OrtSession*, const OrtRunOptions*, const char* const*,                    \
                         const OrtValue* const*, size_t, const char* const*, size_t, OrtValue**))  \
  X(10, OrtStatus*, CreateSessionOptions, (OrtSessionOptions**))                                   \
  X(17, OrtStatus*, DisableMemPattern, (OrtSessionOptions*))                                       \
  X(19, OrtStatus*, DisableCpuMemArena, (OrtSessionOptions*))                                      \
  X(22, OrtStatus*, SetSessionLogSeverityLevel, (OrtSessionOptions*, int))                         \
  X(24, OrtStatus*, SetIntraOpNumThreads, (OrtSessionOptions*, int))                               \
  X(26, OrtStatus*, CreateCustomOpDomain, (const char*, OrtCustomOpDomain**))                      \
  X(27, OrtStatus*, CustomOpDomain_Add, (OrtCustomOpDomain*, const OrtCustomOp*))                  \
  X(28, OrtStatus*, AddCustomOpDomain, (OrtSessionOptions*, OrtCustomOpDomain*))                   \
  X(30, OrtStatus*, SessionGetInputCount, (const OrtSession*, size_t*))                            \
  X(33, OrtStatus*, SessionGetInputTypeInfo, (const OrtSession*, size_t, OrtTypeInfo**))           \
  X(36, OrtStatus*, SessionGetInputName, (const OrtSession*, size_t, OrtAllocator*, char**))       \
  X(49, OrtStatus*, CreateTensorWithDataAsOrtValue, (const OrtMemoryInfo*, void*, size_t,          \
                                const int64_t*, size_t, ONNXTensorElementDataType, OrtValue**))    \
  X(51, OrtStatus*, GetTensorMutableData, (OrtValue*, void**))                                     \
  X(55, OrtStatus*, CastTypeInfoToTensorInfo,                                                      \
    (const OrtTypeInfo*, const OrtTensorTypeAndShapeInfo**))                                       \
  X(60, OrtStatus*, GetTensorElementType,                                                          \
    (const OrtTensorTypeAndShapeInfo*, ONNXTensorElementDataType*))                                \
  X(61, OrtStatus*, GetDimensionsCount, (const OrtTensorTypeAndShapeInfo*, size_t*))               \
  X(62, OrtStatus*, GetDimensions, (const OrtTensorTypeAndShapeInfo*, int64_t*, size_t))           \
  X(63, OrtStatus*, GetSymbolicDimensions,                                                         \
    (const OrtTensorTypeAndShapeInfo*, const char**, size_t))                                      \
  X(65, OrtStatus*, GetTensorTypeAndShape, (const OrtValue*, OrtTensorTypeAndShapeInfo**))         \
  X(69, OrtStatus*, CreateCpuMemoryInfo, (OrtAllocatorType, OrtMemType, OrtMemoryInfo**))          \
  X(76, OrtStatus*, AllocatorFree, (OrtAllocator*, void*))                                         \
  X(78, OrtStatus*, GetAllocatorWithDefaultOptions, (OrtAllocator**))                              \
  X(90, OrtStatus*, KernelContext_GetInput, (const OrtKernelContext*, size_t, const OrtValue**))   \
  X(91, OrtStatus*, KernelContext_GetOutput,                                                       \
    (OrtKernelContext*, size_t, const int64_t*, size_t, OrtValue**))                               \
  X(92, void, ReleaseEnv, (OrtEnv*))                                                               \
  X(93, void, ReleaseStatus, (OrtStatus*))                                                         \
  X(94, void, ReleaseMemoryInfo, (OrtMemoryInfo*))                                                 \
  X(95, void, ReleaseSession, (OrtSession*))                                                       \
  X(96, void, ReleaseValue, (OrtValue*))                                                           \
  X(98, void, ReleaseTypeInfo, (OrtTypeInfo*))                                                     \
  X(99, void, ReleaseTensorTypeAndShapeInfo, (OrtTensorTypeAndShapeInfo*))                         \
  X(100, void, ReleaseSessionOptions, (OrtSessionOptions*))                                        \
  X(111, OrtStatus*, SessionGetModelMetadata, (const OrtSession*, OrtModelMetadata**))             \
  X(116, OrtStatus*, ModelMetadataLookupCustomMetadataMap,                                         \
    (const OrtModelMetadata*, OrtAllocator*, const char*, char**))                                 \
  X(118, void, ReleaseModelMetadata, (OrtModelMetadata*))                                          \
  X(130, OrtStatus*, AddSessionConfigEntry, (OrtSessionOptions*, const char*, const char*))        \
  X(249, OrtStatus*, KernelInfoGetConstantInput_tensor,                                            \
    (const OrtKernelInfo*, size_t, int*, const OrtValue**))                                        \
  X(274, OrtStatus*, KernelContext_ParallelFor,                                                    \
    (const OrtKernelContext*, void (*)(void*, size_t), size_t, size_t, void*))

// Every member of OrtCustomOp after its version, as of API 17.
#define MTU_ORT_OPERATOR_MEMBERS(X)                                                                \
  X(1, void*, CreateKernel, (const OrtCustomOp*, const OrtApi*, const OrtKernelInfo*))             \
  X(2, const char*, GetName, (const OrtCustomOp*))                                                 \
  X(3, const char*, GetExecutionProviderType, (const OrtCustomOp*))                                \
  X(4, ONNXTensorElementDataType, GetInputType, (const OrtCustomOp*, size_t))                      \
  X(5, size_t, GetInputTypeCount, (const OrtCustomOp*))                                            \
  X(6, ONNXTensorElementDataType, GetOutputType, (const OrtCustomOp*, size_t))                     \
  X(7, size_t, GetOutputTypeCount, (const OrtCustomOp*))                                           \
  X(8, void, KernelCompute, (void*, OrtKernelContext*))                                            \
  X(9, void, KernelDestroy, (void*))                                                               \
  X(10, OrtCustomOpInputOutputCharacteristic, GetInputCharacteristic,                              \
    (const OrtCustomOp*, size_t))                                                                  \
  X(11, OrtCustomOpInputOutputCharacteristic, GetOutputCharacteristic,                             \
    (const OrtCustomOp*, size_t))                                                                  \
  X(12, OrtMemType, GetInputMemoryType, (const OrtCustomOp*, size_t))                              \
  X(13, int, GetVariadicInputMinArity, (const OrtCustomOp*))                                       \
  X(14, int, GetVariadicInputHomogeneity, (const OrtCustomOp*))                                    \
  X(15, int, GetVariadicOutputMinArity, (const OrtCustomOp*))                                      \
  X(16, int, GetVariadicOutputHomogeneity, (const OrtCustomOp*))                                   \
  X(17, OrtStatus*, CreateKernelV2,                                                                \
    (const OrtCustomOp*, const OrtApi*, const OrtKernelInfo*, void**))                             \
  X(18, OrtStatus*, KernelComputeV2, (void*, OrtKernelContext*))                                   \
  X(19, OrtStatus*, InferOutputShapeFn, (const OrtCustomOp*, OrtShapeInferContext*))               \
  X(20, int, GetStartVersion, (const OrtCustomOp*))                                                \
  X(21, int, GetEndVersion, (const OrtCustomOp*))                                                  \
  X(22, size_t, GetMayInplace, (int**, int**))                                                     \
  X(23, void, ReleaseMayInplace, (int*, int*))                                                     \
  X(24, size_t, GetAliasMap, (int**, int**))                                                       \
  X(25, void, ReleaseAliasMap, (int*, int*))

// X(type, name, value)
#define MTU_ORT_CONSTANTS(X)                                                                       \
  X(OrtErrorCode, ORT_FAIL, 1)                                                                     \
  X(OrtLoggingLevel, ORT_LOGGING_LEVEL_FATAL, 4)                                                   \
  X(OrtAllocatorType, OrtDeviceAllocator, 0)                                                       \
  X(OrtMemType, OrtMemTypeDefault, 0)                                                              \
  X(OrtCustomOpInputOutputCharacteristic, INPUT_OUTPUT_REQUIRED, 0)                                \
  X(ONNXTensorElementDataType, ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT, 1)                             \
  X(ONNXTensorElementDataType, ONNX_TENSOR_ELEMENT_DATA_TYPE_INT32, 6)                             \
  X(ONNXTensorElementDataType, ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT16, 10)
// clang-format on
