// The numbers of the fields of onnx.proto that we read or write. Each name joins the message's and
// the field's.
#pragma once

namespace mtu::onnx {

constexpr int kModelGraph = 7, kModelMetadata = 14, kModelFunction = 25;
constexpr int kFunctionNode = 7, kFunctionAttribute = 11;
constexpr int kGraphNode = 1, kGraphInitializer = 5, kGraphInput = 11, kGraphOutput = 12;
constexpr int kGraphValueInfo = 13, kGraphSparseInitializer = 15;
constexpr int kNodeInput = 1, kNodeOutput = 2, kNodeName = 3, kNodeType = 4, kNodeAttribute = 5;
constexpr int kNodeDomain = 7;
constexpr int kAttributeTensor = 5, kAttributeGraph = 6, kAttributeTensors = 10;
constexpr int kAttributeGraphs = 11, kAttributeSparseTensor = 22, kAttributeSparseTensors = 23;
constexpr int kSparseValues = 1, kSparseIndices = 2;
constexpr int kTensorType = 2, kTensorFloats = 4, kTensorIntegers = 5, kTensorName = 8;
constexpr int kTensorRawData = 9, kTensorExternalData = 13, kTensorDataLocation = 14;
constexpr int kValueName = 1, kValueType = 2;
constexpr int kTypeTensor = 1, kTensorTypeElement = 1, kTensorTypeShape = 2;
constexpr int kSideValue = 1, kSideName = 2;

}  // namespace mtu::onnx
